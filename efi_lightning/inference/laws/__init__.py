"""The law of one row's response, given its predictors."""
