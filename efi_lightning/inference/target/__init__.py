"""The log likelihood, its weight, and the map to the reported parameters."""
