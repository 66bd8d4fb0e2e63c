"""Bases, projections, error estimates, the greedy and validation."""
