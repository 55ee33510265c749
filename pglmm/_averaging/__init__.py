"""Sampling the posterior over models, with their coefficients and variances."""
