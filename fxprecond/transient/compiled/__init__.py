"""A linear model in time in C."""
