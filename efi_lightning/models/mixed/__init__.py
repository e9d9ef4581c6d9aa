"""Models with several noises: they wrap a model that has one, and add the others to it."""
