"""Uncertain vectors of the user's own, and the laws and ranges of what a receiver hears."""

from jaxoutage._laws.ellipsoid import Ellipsoid
from jaxoutage._laws.gaussian import Gaussian
from jaxoutage._laws.independent import independent_join, independent_sum
from jaxoutage._laws.kinds.empirical import empirical
from jaxoutage._laws.law import Law

__all__ = ["Ellipsoid", "Gaussian", "Law", "empirical", "independent_join", "independent_sum"]
