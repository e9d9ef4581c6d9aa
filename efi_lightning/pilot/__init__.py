"""Rough first fits, which give the engine its start and its units."""
