"""Regression models: their families, their likelihoods and their fits on one site's rows."""
