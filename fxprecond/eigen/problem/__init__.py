"""The full eigenproblem, its solves by SLEPc, and its counts by inertia."""
