"""Selection of fixed effects among thousands."""
