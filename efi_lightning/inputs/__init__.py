"""From the arguments of a call to a config, a model and a design."""
