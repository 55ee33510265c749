"""The Monte Carlo ECM engine."""
