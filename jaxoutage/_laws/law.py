"""The distribution of an SINR or of a power, with the methods of `scipy.stats`."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._laws import kernels
from jaxoutage._laws.kernels import Terms
from jaxoutage._numerics import checks, dispatch
from jaxoutage._numerics.dispatch import Cost, PerDraw
from jaxoutage.quadform._core import checked_level, checked_threshold

# Entries of covariances in one block of a call from Python.
_BLOCK_ENTRIES = 25 * 1032


@jax.tree_util.register_pytree_node_class
class Law:
    """The distribution of a real variable R ≥ 0, as `Gaussian.sinr` and `Gaussian.power` give it.

    It holds one distribution for each element of `shape`. The argument of each method broadcasts
    against that shape, and the result has the shape of the two together. Both tails keep a small
    relative error however small they are, and first derivatives are exact. Second ones are NaN.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms = terms  # batch-first, and all with the same batch axes

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes."""
        return self._terms.noise.shape

    def cdf(self, x: ArrayLike) -> Array:
        """Pr{R ≤ x}. For an SINR this is the outage probability at the target x, a plain ratio."""
        return self._evaluate("cdf", "x", checked_threshold(x))

    def sf(self, x: ArrayLike) -> Array:
        """Pr{R > x}, such as the chance that an eavesdropper's SINR passes x."""
        return self._evaluate("sf", "x", checked_threshold(x))

    def logcdf(self, x: ArrayLike) -> Array:
        """The natural log of `cdf`, which stays accurate where `cdf` underflows to 0."""
        return self._evaluate("cdf", "x", checked_threshold(x), log=True)

    def logsf(self, x: ArrayLike) -> Array:
        """The natural log of `sf`, which stays accurate where `sf` underflows to 0."""
        return self._evaluate("sf", "x", checked_threshold(x), log=True)

    def ppf(self, p: ArrayLike) -> Array:
        """The x with Pr{R ≤ x} = p. At p = 0 and p = 1 it is an end of the support."""
        return self._evaluate("quantile", "p", checked_level(p, "cdf"))

    def isf(self, p: ArrayLike) -> Array:
        """The x with Pr{R > x} = p. Unlike `ppf(1 - p)`, it keeps all the digits of a small p."""
        return self._evaluate("quantile", "p", checked_level(p, "sf"))

    def tree_flatten(self) -> tuple[tuple[Terms], None]:
        return (self._terms,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Terms]) -> "Law":
        return cls(*children)

    def __repr__(self) -> str:
        name = "power" if self._terms.signal is None else "SINR"
        return f"<law of {name}, shape {np.shape(self._terms.noise)}>"

    def _evaluate(self, kind: str, name: str, point: Any, log: bool = False) -> Array:
        shape, streams = jax.tree.leaves(point)[0].shape, self._terms.mean.shape[-1]
        checks.common_batch(**{name: shape, "the law": self.shape})
        tails = (3 if kind == "quantile" else 1) * (1 if self._terms.signal is None else 3)
        seconds = 3e-7 * (tails * (1 + streams) + streams**2)
        return dispatch.run(
            kernels.evaluate,
            {"point": PerDraw(point, shape), "terms": PerDraw(self._terms, self.shape)},
            Cost(seconds, 2 + tails / 3, max(_BLOCK_ENTRIES // streams**2, 1)),
            shared={"log": np.array(log)},
            static={"kind": kind},
        )
