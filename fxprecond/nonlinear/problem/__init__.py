"""The full nonlinear problem, and its solves."""
