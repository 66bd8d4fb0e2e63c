"""Signals and small systems in time, which problems and models share."""
