"""A problem in time from UFL forms."""
