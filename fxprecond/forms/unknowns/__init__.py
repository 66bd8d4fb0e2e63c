"""The free unknowns: their order, their constraints and their norm."""
