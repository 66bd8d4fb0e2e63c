"""How a reduced loop is built and validated."""
