"""The reduced eigenproblem under construction, and its validation."""
