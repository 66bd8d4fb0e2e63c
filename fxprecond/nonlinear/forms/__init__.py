"""A UFL residual as scalar steps at quadrature points, and its assembly by DOLFINx."""
