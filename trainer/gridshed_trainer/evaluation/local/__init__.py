"""The evaluation of a local study, whose cost grows with the size of the grid and not with its square."""
