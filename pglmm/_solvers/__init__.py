"""Numerical parts that both engines share."""
