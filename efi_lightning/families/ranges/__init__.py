"""Responses that confine their noise to a range: counts, trials, ordered classes and censored numbers."""
