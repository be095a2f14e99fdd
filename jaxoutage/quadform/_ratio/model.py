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

from jaxoutage._numerics.lanes import total
from jaxoutage.quadform._form import Form


class Ratio(NamedTuple):
    """R = |X₀|² / (Σⱼ |Xⱼ|² + Q). The partial derivatives of a function of R have the same type."""

    mean: Array  # of X, [n, *lanes]
    cov: Array  # E Xᵢ Xⱼ* about the mean, [n, n, *lanes]
    rest: Form  # Q. Its first term is a constant, the noise

    @classmethod
    def of(
        cls, mean: Array, cov: Array, signal: Any, noise: Array, others: Form | None = None
    ) -> "Ratio":
        """The SINR of the amplitude whose number is `signal` [*lanes].

        The other amplitudes interfere, and so does `others`, which is independent of them all.
        """
        rest = Form(jnp.zeros_like(noise)[None], noise[None])
        if others is not None:
            rest = Form(*map(jnp.concatenate, zip(rest, others, strict=True)))

        def signal_first(values: Array) -> Array:
            own = jnp.where(_numbers(values) == signal, values, 0).sum(0, keepdims=True)
            return jnp.concatenate([own, without(values, signal)])

        return cls(
            signal_first(mean), signal_first(signal_first(cov).swapaxes(0, 1)).swapaxes(0, 1), rest
        )


def without(values: Array, number: Any) -> Array:
    """All entries of the first axis but the one with this number, which may vary over the rest.

    It uses a mask and not an index: the derivative of indexing is a scatter, and slow on a GPU.
    """
    return jnp.where(_numbers(values)[:-1] >= number, values[1:], values[:-1])


def diagonal(cov: Array) -> Array:
    """The variances [n, *lanes] of a covariance [n, n, *lanes]."""
    identity = np.eye(len(cov), dtype=bool).reshape(cov.shape[:2] + (1,) * (cov.ndim - 2))
    return total(jnp.where(identity, cov.real, 0))


def is_first(like: Array) -> np.ndarray:
    """The mask of X₀ in an array [n, *lanes]."""
    return _numbers(like) == 0


def signs_in_form(like: Array) -> np.ndarray:
    """The sign of each amplitude's power in Z, to go with a real array [n, *lanes]."""
    return np.where(is_first(like), -1, 1).astype(like.dtype)


def _numbers(like: Array) -> np.ndarray:
    return np.arange(len(like)).reshape((-1,) + (1,) * (like.ndim - 1))
