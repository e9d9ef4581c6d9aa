"""A model bound to its data: what the engine needs to impute the noise and solve for the parameters."""
