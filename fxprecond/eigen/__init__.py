"""Hermitian eigenproblems: the lowest eigenvalues over a range of parameters."""
