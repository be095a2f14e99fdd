"""Outage-constrained problems from the literature, stated with `Gaussian` and `minimize`."""
