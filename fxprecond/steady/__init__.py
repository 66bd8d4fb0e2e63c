"""Steady linear problems: the kind that the others may build on."""
