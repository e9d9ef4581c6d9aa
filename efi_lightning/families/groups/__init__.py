"""Equations with several noises: random effects, known errors in the response, and errors in predictors."""
