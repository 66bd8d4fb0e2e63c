"""A time loop in C."""
