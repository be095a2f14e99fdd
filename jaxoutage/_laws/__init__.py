"""`Gaussian` vectors of the user's own, and the laws of their SINR and power."""

from jaxoutage._laws.gaussian import Gaussian
from jaxoutage._laws.law import Law

__all__ = ["Gaussian", "Law"]
