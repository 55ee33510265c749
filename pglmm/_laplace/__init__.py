"""The Laplace engine."""
