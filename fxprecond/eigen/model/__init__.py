"""The reduced eigenproblem and its queries. It needs only NumPy and SciPy."""
