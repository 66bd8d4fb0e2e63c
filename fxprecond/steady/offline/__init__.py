"""Reducing and validating an affine problem."""
