"""Latent-variable samplers, one a file, and their schedules."""
