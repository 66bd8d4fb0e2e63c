"""A steady model in C."""
