"""Tails by summing a series."""
