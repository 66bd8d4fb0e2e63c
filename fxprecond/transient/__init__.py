"""Linear problems in time, reduced as stationary ones in the Laplace variable."""
