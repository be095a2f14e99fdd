"""One file for each kind of `Law`."""

from jaxoutage._laws.kinds.mixture import Mixture
from jaxoutage._laws.law import Law

# A mixture is made of laws and is one itself, so `Law` cannot import it.
Law._mixture_of = staticmethod(Mixture.of)
