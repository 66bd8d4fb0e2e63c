"""Outputs: forms of degree up to two in the solution, and its values at points."""
