"""Data-generating equations, one model a file."""
