"""Empirical interpolation of what does not split."""
