"""The full loop."""
