"""Any continuous equation that is monotone in its noise."""
