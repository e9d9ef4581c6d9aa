"""The plan, the published figures and the tables of `scripts/reproduce`."""
