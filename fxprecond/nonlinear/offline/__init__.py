"""The build of a nonlinear model."""
