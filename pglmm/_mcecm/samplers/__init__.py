"""Samplers for the E-step."""
