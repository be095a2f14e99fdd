"""The ratio of Gaussian powers that an SINR is, in batch-last layout.

    R = |X₀|² / (Σⱼ |Xⱼ|² + Q),    j = 1, …, n − 1,

where X ~ CN(mean, cov), and Q is a quadratic form that is independent of X. R is below x exactly
where this indefinite quadratic form is positive:

    Z = Σⱼ |Xⱼ|² + Q − |X₀|² / x.

So Pr{R < x} = Pr{Z > 0}, which a contour integral of E e^(s Z) gives.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._numerics.lanes import abs2, total
from jaxoutage.quadform._form import Form


class Ratio(NamedTuple):
    """R = |X₀|² / (Σⱼ |Xⱼ|² + Q). The partial derivatives of a function of R have the same type."""

    mean: Array  # of X, [n, *lanes]
    cov: Array  # E Xᵢ Xⱼ* about the mean, [n, n, *lanes]
    rest: Form  # Q. Its first term is a constant, the noise

    @classmethod
    def of(
        cls, mean: Array, cov: Array, is_signal: Any, noise: Array, others: Form | None = None
    ) -> "Ratio":
        """The SINR of the one amplitude that `is_signal` [n, *lanes] marks.

        The other amplitudes interfere, and so does `others`, which is independent of them all.
        """
        rest = Form(jnp.zeros_like(noise)[None], noise[None])
        if others is not None:
            rest = Form(*map(jnp.concatenate, zip(rest, others, strict=True)))

        def signal_first(values: Array, mask: Any) -> Array:
            return jnp.concatenate([total(jnp.where(mask, values, 0))[None], without(values, mask)])

        rows = signal_first(cov, is_signal[:, None]).swapaxes(0, 1)
        cov = signal_first(rows, is_signal[:, None]).swapaxes(0, 1)
        return cls(signal_first(mean, is_signal), cov, rest)

    @property
    def means(self) -> tuple[Array, Array]:
        """The means of the numerator and of the denominator."""
        powers = abs2(self.mean) + diagonal(self.cov)
        return powers[0], total(jnp.where(is_first(powers), 0, powers)) + self.rest.mean


# These use masks, not indices: the derivative of indexing is a scatter, which is slow on a GPU.


def without(values: Array, chosen: Any) -> Array:
    """All entries of the first axis except the one that the mask `chosen` marks."""
    return jnp.where(chosen.cumsum(0)[:-1] > 0, values[1:], values[:-1])


def diagonal(cov: Array) -> Array:
    """The variances [n, *lanes] of a covariance [n, n, *lanes]."""
    identity = np.eye(len(cov), dtype=bool).reshape(cov.shape[:2] + (1,) * (cov.ndim - 2))
    return total(jnp.where(identity, cov.real, 0))


def is_first(like: Array) -> np.ndarray:
    """The mask of X₀ in an array [n, *lanes]."""
    return np.arange(len(like)).reshape((-1,) + (1,) * (like.ndim - 1)) == 0
