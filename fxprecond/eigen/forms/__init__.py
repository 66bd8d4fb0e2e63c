"""An eigenproblem from UFL forms."""
