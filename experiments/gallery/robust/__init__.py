"""Designs for the worst case, for averages and from samples, each checked by simulation."""
