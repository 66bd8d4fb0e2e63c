"""Problems in time, as stationary ones in the Laplace variable."""
