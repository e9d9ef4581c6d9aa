"""Sampling the generalized fiducial density directly, where the equation can be solved for its noise."""
