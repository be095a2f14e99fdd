"""Tails, quantiles and bounds of a form: the choice of method, and the edge cases."""
