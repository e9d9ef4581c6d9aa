"""Integrating out latent terms: random effects, known errors in the response, and errors in predictors."""
