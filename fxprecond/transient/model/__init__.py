"""What a saved model needs to simulate. It imports only NumPy and SciPy."""
