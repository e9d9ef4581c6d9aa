"""From a law, its predictors and the rows to a `Problem`, cut by step. docs/architecture.md has the map."""
