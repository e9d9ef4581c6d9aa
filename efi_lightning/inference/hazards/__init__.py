"""Cox's model: a partial likelihood, whose rows meet in risk sets and so are not independent."""
