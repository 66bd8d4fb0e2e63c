"""The saved model and its answers. NumPy is the only library loaded on import."""
