"""The vocabulary of every layer. NumPy is the only library loaded on import."""
