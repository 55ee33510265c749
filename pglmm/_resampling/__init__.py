"""Fit a model again and again on parts of the data."""
