"""A nonlinear model in C."""
