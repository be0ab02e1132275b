"""Training on a large grid, one neighbourhood of buses at a time."""
