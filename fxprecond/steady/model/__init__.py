"""A steady model's answers. NumPy is the only library loaded on import."""
