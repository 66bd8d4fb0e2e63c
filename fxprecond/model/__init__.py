"""What all kinds of model share: the report, the file, answers and weights. It needs only NumPy."""
