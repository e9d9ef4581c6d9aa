"""Data-generating equations, one family a file."""
