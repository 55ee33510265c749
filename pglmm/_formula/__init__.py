"""The formula language: from text to terms. It never sees data."""
