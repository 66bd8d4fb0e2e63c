"""Forms and boundary data, split into affine terms."""
