"""The arguments of each thing that can be computed from a vector, for a law and a range alike.

They are batch-first, and all have the same batch axes. `screened` takes one flat batch axis. It
gives the mask of the valid elements, and batch-last arrays with harmless values in all the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._laws import algebra
from jaxoutage._laws.algebra import MeanAndCov
from jaxoutage._laws.shared.slopes import lanes_last
from jaxoutage._numerics.checks import is_nonnegative
from jaxoutage._numerics.hermitian import is_hermitian
from jaxoutage.quadform._core import Quadratic, Quotient


class RatioTerms(NamedTuple):
    mean: Any  # [..., S]
    cov: Any  # [..., S, S]
    signal: Any  # [..., S]
    interference: Any  # [..., S]
    noise: Any  # [...]

    def screened(self) -> tuple[Array, Quotient]:
        valid = (is_nonnegative(self.signal) & is_nonnegative(self.interference)).all(-1)
        return _screened(valid & is_nonnegative(self.noise), Quotient(*self))


class SinrTerms(NamedTuple):
    mean: Any
    cov: Any
    weights: Any  # of the interference, [..., S]
    noise: Any
    signal: Any  # the number of the wanted stream, [...]

    def screened(self) -> tuple[Array, Quotient]:
        is_wanted = np.arange(self.mean.shape[-1]) == self.signal[:, None]
        signal = jnp.where(is_wanted.any(-1, keepdims=True), is_wanted.astype(self.noise.dtype), -1)
        others = jnp.where(is_wanted & is_nonnegative(self.weights), 0, self.weights)
        return RatioTerms(self.mean, self.cov, signal, others, self.noise).screened()


class PowerTerms(NamedTuple):
    mean: Any
    cov: Any  # None for independent entries,
    var: Any  # which have this instead
    weights: Any

    def screened(self) -> tuple[Array, Quotient]:
        cov, one = algebra.covariance(MeanAndCov(*self[:3])), jnp.ones(len(self.mean))
        return RatioTerms(
            self.mean, cov, self.weights, jnp.zeros_like(self.weights), one
        ).screened()


class QuadraticTerms(NamedTuple):
    mean: Any
    cov: Any
    matrix: Any

    def screened(self) -> tuple[Array, Quadratic]:
        valid = is_hermitian(self.matrix, indefinite=True) & jnp.isfinite(self.matrix).all((-2, -1))
        return _screened(valid, Quadratic(*self[:2], (self.matrix + self.matrix.conj().mT) / 2))


def _screened(valid: Array, terms: Any) -> tuple[Array, Any]:
    valid &= jnp.isfinite(terms.mean).all(-1) & jnp.isfinite(terms.cov).all((-2, -1))
    return valid, jax.tree.map(lambda x: jnp.where(valid, x, 0), lanes_last(terms))
