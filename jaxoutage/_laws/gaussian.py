"""A circular complex Gaussian vector."""

import warnings
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._laws import algebra, arguments
from jaxoutage._laws.algebra import MeanAndCov
from jaxoutage._laws.kinds.power import Power
from jaxoutage._laws.kinds.quadratic import Quadratic
from jaxoutage._laws.kinds.ratio import Ratio
from jaxoutage._laws.kinds.sinr import Sinr
from jaxoutage._laws.law import Law
from jaxoutage._laws.terms import PowerTerms, QuadraticTerms, RatioTerms, SinrTerms
from jaxoutage._laws.vectors import Vectors, centre_of
from jaxoutage._numerics import checks
from jaxoutage._numerics.hermitian import require_semidefinite

_LAWS = {SinrTerms: Sinr, RatioTerms: Ratio, PowerTerms: Power, QuadraticTerms: Quadratic}


class Gaussian(Vectors[Law]):
    """Circular complex Gaussian vectors x ~ CN(mean, cov), such as a channel given its estimate.

    The last axis is the vector, and any axes before it are a batch of vectors. The operations
    `h @ W`, `h + a`, `h - a`, `h * a`, `h / a`, `h.conj()` and `h[index]` give the distribution of
    that operation on a sample, with NumPy's broadcasting. `W` and `a` are arrays, not random.
    `sinr`, `ratio`, `power` and `quadratic` then give the law of what a receiver hears.

    A `Gaussian` is a pytree whose leaves all have its batch axes. Invalid values raise a
    `ValueError`. Under a trace they cannot, and give NaN in the results of that vector alone.

    Args:
        mean: [..., N], in any unit of amplitude.
        cov: [..., N, N], where `cov[..., i, j]` is E xᵢ xⱼ* about the mean. It must be Hermitian
            and positive semidefinite, and may be singular.
        var: instead of `cov`, the variances E |xᵢ − meanᵢ|² of independent entries. It broadcasts
            against `mean`, so one value for each vector has the shape [..., 1].
    """

    _why_not_two = (
        "Nothing says that the two are independent. If they are, their sum is "
        "independent_sum([a, b]). A product of two is not Gaussian."
    )

    def __init__(
        self, mean: ArrayLike, cov: ArrayLike | None = None, *, var: ArrayLike | None = None
    ) -> None:
        centre = centre_of("mean", mean)
        if (cov is None) == (var is None):
            raise ValueError(
                "Give either cov, a matrix [..., N, N], or var, the variances of independent "
                "entries. For a vector that is known exactly, pass var=0."
            )
        if cov is None:
            given = MeanAndCov(centre, None, arguments.per_entry("var", var, centre.shape))
            _warn_if_ambiguous(given.var, centre.shape)
        else:
            cure = "For the variances of independent entries, pass var= instead."
            given = MeanAndCov(
                centre, arguments.square_matrix("cov", cov, centre.shape, cure), None
            )
            require_semidefinite("cov", given.cov)
        self._hold(algebra.screened(given))

    @property
    def mean(self) -> Array:
        """E x, [..., N]."""
        return self._leaves.mean

    @property
    def cov(self) -> Array:
        """E xᵢ xⱼ* about the mean, [..., N, N]."""
        return algebra.covariance(self._moments)

    @property
    def var(self) -> Array:
        """The diagonal of `cov`, [..., N]."""
        return algebra.variances(self._moments)

    def sample(self, key: Array, samples: int) -> Array:
        """Random samples [samples, ..., N]. Each vector of the batch is drawn independently."""
        return algebra.draw(self._moments, checks.as_key(key), checks.as_count("samples", samples))

    def _outcome(self, terms: Any, shape: checks.Shape) -> Law:
        return _LAWS[type(terms)](terms, shape)


def _warn_if_ambiguous(var: Any, shape: checks.Shape) -> None:
    """With as many users as antennas, one variance for each user also fits the antennas."""
    if not 0 < var.ndim < len(shape) or var.shape != shape[-1 - var.ndim : -1] or shape[-1] == 1:
        return
    if var.shape[-1] > 1 and (checks.is_traced(var) or np.ptp(np.asarray(var), axis=-1).any()):
        dots = ":" if var.ndim == 1 else "..."
        warnings.warn(
            f"var has shape {var.shape} and mean {shape}, so var is read as one variance for each "
            "entry of a vector, such as an antenna. For one for each vector, such as a user, pass "
            f"var[{dots}, None]. To keep this reading, pass var[None, {dots}].",
            stacklevel=3,
        )
