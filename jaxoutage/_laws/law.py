"""The distribution of a real variable, with the methods of `scipy.stats`."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._laws.batch import Batch
from jaxoutage._laws.shared import density, expectation, quantile
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage.quadform._core import Level, checked_level, checked_threshold


class Law(Batch):
    """The distribution of a real variable X, as a `Gaussian`'s methods and `empirical` give it.

    It holds one distribution for each element of `shape`, and can be indexed like an array of that
    shape. The argument of each method broadcasts against it. Both tails keep a small relative error
    however small they are, and first derivatives are exact. Second ones are exact or NaN.
    """

    _name: ClassVar[str]
    _work: ClassVar[float] = 3  # of a tail, as `Batch._run` counts it
    _mixture_of: ClassVar[Any]

    def cdf(self, x: ArrayLike) -> Array:
        """Pr{X ≤ x}. For an SINR this is the outage probability at the target x, a plain ratio."""
        return self._tail("cdf", x, log=False)

    def sf(self, x: ArrayLike) -> Array:
        """Pr{X > x}, such as the chance that an eavesdropper's SINR passes x."""
        return self._tail("sf", x, log=False)

    def logcdf(self, x: ArrayLike) -> Array:
        """The natural log of `cdf`, which stays accurate where `cdf` underflows to 0."""
        return self._tail("cdf", x, log=True)

    def logsf(self, x: ArrayLike) -> Array:
        """The natural log of `sf`, which stays accurate where `sf` underflows to 0."""
        return self._tail("sf", x, log=True)

    def log_odds(self, x: ArrayLike) -> Array:
        """`logcdf(x) - logsf(x)`. Unlike either, it has a slope at both ends."""
        return self._run("_log_odds", work=self._work, x=checked_threshold(x))

    def pdf(self, x: ArrayLike) -> Array:
        """The probability density at x."""
        return self._tail("pdf", x, log=False)

    def logpdf(self, x: ArrayLike) -> Array:
        """The natural log of `pdf`."""
        return self._tail("pdf", x, log=True)

    def ppf(self, p: ArrayLike) -> Array:
        """The least x with Pr{X ≤ x} ≥ p. At p = 0 and p = 1 it is an end of the support."""
        return self._inverse(checked_level(p, "cdf"))

    def isf(self, p: ArrayLike) -> Array:
        """The x with Pr{X > x} = p. Unlike `ppf(1 - p)`, it keeps all the digits of a small p."""
        return self._inverse(checked_level(p, "sf"))

    def mean(self) -> Array:
        """E X. One that is infinite is a `ValueError`, or NaN under a trace."""
        mean = self._mean()
        if checks.is_traced(mean):
            return jnp.where(jnp.isinf(mean), jnp.nan, mean)
        if (is_infinite := np.isinf(mean)).any():
            place = f" at {np.argwhere(is_infinite)[0].tolist()}" if mean.ndim else ""
            raise ValueError(
                f"The mean{place} does not exist: with no noise, the denominator comes near 0 too "
                "often. Give a positive noise_var, or use ppf(0.5) or ergodic_rate()."
            )
        return mean

    def ergodic_rate(self) -> Array:
        """E log₂(1 + X), in bit/s/Hz if X is an SINR."""
        return self._rate()

    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """E f(X), such as an average bit error rate.

        The error is below 1e-6 of E |f(X)|, or 1e-3 in float32. Where that cannot be reached the
        result is NaN, with a warning unless it is traced.

        Args:
            f: a smooth, real, elementwise function. It is called on arrays [..., *shape], so it may
                close over arrays that broadcast against `shape`, and be differentiated in them.
        """
        shape = expectation.result_shape(f, self.shape)
        return expectation.with_warning(self._broadcast(shape)._expect(f))

    def mixture(self, axis: int, weights: ArrayLike | None = None) -> "Law":
        """The law of X when the index on one batch axis is random. That axis is removed.

        Args:
            axis: of `shape`.
            weights: ≥ 0, the chance of each index, or numbers in proportion to it. Either one
                vector, or an array with all the axes of `shape`. By default they are equal.
        """
        return self._mixture_of(self, axis, weights)

    def __repr__(self) -> str:
        return f"<law of {self._name}, shape {np.shape(self._marker)[:-2]}>"

    # A kind of law defines the next three methods, and may replace the others by faster ones.

    def _mean(self) -> Array:
        """E X, which may be infinite."""
        raise NotImplementedError

    def _log_odds(self, x: Array) -> Array:
        """Like all the methods that `_run` calls, it sees one flat batch axis."""
        raise NotImplementedError

    def _centre(self, near: Array) -> tuple[Array, Array]:
        """A typical value and the size of X. If X has atoms, the first is the one `near` this."""
        raise NotImplementedError

    def _log_value(self, kind: str, x: Array) -> Array:
        """The log of "cdf", "sf" or "pdf"."""
        if kind == "pdf":
            return density.log_density(x, self)
        odds = self._log_odds(x)
        return jax.nn.log_sigmoid(odds if kind == "cdf" else -odds)

    def _quantile(self, p: Level) -> Array:
        return quantile.from_log_odds(p, self)

    @property
    def _samples(self) -> float:
        """How many samples the law rests on."""
        return math.inf

    def _rate(self) -> Array:
        return self.expect(lambda x: jnp.log1p(x) / math.log(2))

    def _expect(self, f: Callable[[Array], Any]) -> Array:
        return expectation.over_quantiles(f, self)

    def _inverse(self, p: Level) -> Array:
        if self._samples < math.inf:
            p = quantile.supported(p, self._samples)
        return self._run("_quantile", work=3 * self._work, p=p)

    @dispatch.own_settings()
    def _tail(self, kind: str, x: ArrayLike, log: bool) -> Array:
        value = self._run("_log_value", kind, work=self._work, x=checked_threshold(x))
        if log:
            return value
        if host.namespace(value) is np:
            return jax.device_put(np.exp(np.asarray(value)))
        # The exponential never sees NaN, which would reach gradients that the elements share.
        return jnp.where(jnp.isnan(value), value, jnp.exp(jnp.where(jnp.isnan(value), 0, value)))
