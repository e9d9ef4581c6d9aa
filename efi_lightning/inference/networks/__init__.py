"""Means and noise scales of unknown form, as neural networks."""
