"""A kind of model: steady nonlinear problems, from a UFL residual."""
