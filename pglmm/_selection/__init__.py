"""Penalty sequences, searches and criteria."""
