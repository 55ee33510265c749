"""Uncertainty of the estimates."""
