"""Formulas and expressions to a `Design`."""
