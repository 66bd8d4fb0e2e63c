"""A script's own time loop: a residual with previous states, solved once for each step."""
