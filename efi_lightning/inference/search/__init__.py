"""Finding the mode: Newton's method, least squares from many starts, and the symmetries of a curve."""
