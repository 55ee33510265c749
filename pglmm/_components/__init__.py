"""Variance components of design blocks."""
