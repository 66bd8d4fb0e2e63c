"""The reduced nonlinear equations and their queries, which need only NumPy."""
