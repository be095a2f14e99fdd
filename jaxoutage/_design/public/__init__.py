"""The public design functions, and their one way down to a search."""
