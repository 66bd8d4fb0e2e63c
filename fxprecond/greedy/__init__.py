"""The one loop that builds every kind of model: its points, checks, progress and report."""
