"""From a script's Functions and updates to slots, a scheme and a start."""
