"""The reduced loop and its queries. It needs only NumPy."""
