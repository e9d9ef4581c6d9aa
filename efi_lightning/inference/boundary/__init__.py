"""Open ends: where the data put no bound on a parameter."""
