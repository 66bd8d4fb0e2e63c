"""Reducing and validating a problem in time."""
