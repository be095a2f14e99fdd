"""The public design functions, and `solve`, through which they all run a search."""
