"""A ratio of quadratic forms, |X₀|² / (Σ |Xⱼ|² + Q), in batch-last layout.

It is below x where the indefinite form Z = Σ |Xⱼ|² + Q − |X₀|² / x is positive. The eigenvectors
of Z move with x. Those of the Xⱼ given X₀ do not, so one decomposition serves every x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, inner, largest, select, stored, total
from jaxoutage._numerics.linalg import eigh
from jaxoutage.quadform._form import Form


class Ratio(NamedTuple):
    """Xⱼ = mⱼ + ℓⱼ z₀ + √wⱼ zⱼ, with independent z ~ CN(0, 1) and w₀ = 0.

    Derivatives pass through `mean`, `cov` and `rest` alone, and so never through an eigenvector.
    """

    mean: Array  # m, [n, *lanes]
    cov: Array  # diag(w) + ℓ ℓᵀ, [n, n, *lanes]
    weights: Array  # w
    loads: Array  # ℓ ≥ 0
    rest: Form  # Q, which is independent of X. Its first term is a constant

    @classmethod
    def of(cls, mean: Array, cov: Array, rest: Form) -> "Ratio":
        """For X ~ CN(mean [n, *lanes], cov [n, n, *lanes]), with X₀ first."""
        fixed = lax.stop_gradient(cov)
        if len(mean) == 1:
            variance = jnp.maximum(fixed[0].real, 0)
            return cls(mean, cov, jnp.zeros_like(variance), jnp.sqrt(variance), rest)
        weights, loads, basis = _given_the_first(fixed)
        turned = inner(basis.conj()[:, :, None], inner(cov[:, :, None], basis[None], 1)[:, None], 0)
        return cls(inner(basis.conj(), mean[:, None], 0), turned, weights, loads, rest)

    @property
    def is_numerator(self) -> np.ndarray:
        return np.arange(len(self.mean)).reshape((-1,) + (1,) * (self.mean.ndim - 1)) == 0

    @property
    def means(self) -> tuple[Array, Array]:
        """Of the numerator and of the denominator."""
        slope = _diagonal(self.cov - lax.stop_gradient(self.cov))  # its value may round below 0
        each = abs2(self.mean) + self.weights + self.loads**2 + slope
        return each[0], total(jnp.where(self.is_numerator, 0, each)) + self.rest.mean

    @property
    def relative_variances(self) -> tuple[Array, Array]:
        """Of the same two, each over its mean squared. The second is within a factor of n."""
        above, below = (jnp.where(mean > 0, mean, 1) for mean in self.means)
        each = Form(self.weights + self.loads**2, abs2(self.mean))
        others = jax.tree.map(lambda x: jnp.where(self.is_numerator, 0, x) / below, each)
        numerator = jax.tree.map(lambda x: x[:1] / above, each)
        return numerator.variance, others.variance + self.rest.times(1 / below).variance

    @property
    def is_constant(self) -> Array:
        """Whether it is 0, or infinite, or all but known, or all its terms fade as one."""
        (above, below), eps = self.means, jnp.finfo(self.loads.dtype).eps
        is_known = jnp.maximum(*self.relative_variances) <= eps**3
        first = self.mean[0] * lax.rsqrt(above), self.loads[0] * lax.rsqrt(above)
        apart = total(
            jnp.where(self.is_numerator, 0, abs2(self.mean * first[1] - self.loads * first[0]))
        )
        as_one = (total(self.weights) + self.rest.mean == 0) & (apart <= (16 * eps) ** 2 * below)
        return stored((above == 0) | (below == 0) | is_known | as_one)

    def random_where(self, keep: Array) -> "Ratio":
        """This ratio in the lanes `keep`, and a harmless one in the rest."""
        unit = self.is_numerator.astype(self.loads.dtype)
        harmless = Ratio(0 * unit, unit * unit[:, None], 0 * unit, unit, Form(0.0, 1.0))  # type: ignore[arg-type]
        return select(keep, self, harmless)

    def dot(self, other: "Ratio") -> Array:
        """Partial derivatives times tangents."""
        along = self.mean * other.mean + total(self.cov * other.cov)
        return total(along.real) + self.rest.dot(other.rest)


def is_above_ceiling(x: Array, ratio: Ratio) -> Array:
    """Whether the ratio is surely below x, as when X₀ is a combination of the other amplitudes.

    Without the terms that have randomness of their own, Z is A |z₀|² + 2 Re(B z₀*) + D. That is
    never negative if A D ≥ |B|², which rounding must not spoil at the ceiling itself.
    """
    x, ratio = lax.stop_gradient((x, ratio))
    above, below = ratio.means
    slack = 16 * jnp.finfo(x.dtype).eps
    signs = jnp.where(ratio.is_numerator, -1, ratio.weights == 0)
    size = jnp.maximum(below, above / x)
    gain = lax.rsqrt(jnp.where(ratio.is_numerator, jnp.maximum(below * x, above), size))
    loads, mean, lifted = ratio.loads * gain, ratio.mean * gain, signs + slack * abs(signs)
    a, d = total(lifted * loads**2), total(lifted * abs2(mean)) + ratio.rest.constant / size
    b = abs(total(signs * loads * mean))
    return stored((jnp.minimum(a, d) >= 0) & (jnp.sqrt(a) * jnp.sqrt(d) >= b))


def _given_the_first(cov: Array) -> tuple[Array, Array, Array]:
    """w, ℓ and the unitary basis, as columns, in which the covariance is diag(w) + ℓ ℓᵀ."""
    variances, column = _diagonal(cov), cov[0, 1:].conj()
    noise = 4 * len(cov) * jnp.finfo(variances.dtype).eps
    spread = jnp.sqrt(jnp.maximum(variances[0], _needed_variance(cov, noise)))
    loads = column * (1 / jnp.where(spread > 0, spread, jnp.inf))
    values, vectors = eigh(cov[1:, 1:] - loads[:, None] * loads.conj())
    values = jnp.where(values <= noise * largest(variances[1:]), 0, values)
    loads = stored(inner(vectors.conj(), loads[:, None], 0))
    sizes = abs(loads)
    vectors *= jnp.where(sizes > 0, loads * (1 / jnp.where(sizes > 0, sizes, 1)), 1)
    lanes = [(0, 0)] * spread.ndim
    corner = np.pad(np.ones((1, 1) + (1,) * spread.ndim, bool), [(0, len(values))] * 2 + lanes)
    basis = jnp.where(corner, 1, jnp.pad(vectors, [(1, 0), (1, 0), *lanes]))
    return jnp.pad(values, [(1, 0), *lanes]), jnp.concatenate([spread[None], sizes]), basis


def _needed_variance(cov: Array, noise: float) -> Array:
    """What X₀'s variance must reach to explain its correlations, where it is mostly rounding.

    With any less, the others' covariance given X₀ would be far from semidefinite. This is
    Cholesky's method with the largest pivot first, raised where an entry beside it is larger.
    """
    identity = _identity(cov)
    numbers = np.arange(len(cov)).reshape(identity.shape[1:])

    def eliminate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, needed = state
        sizes = jnp.where(identity, rest.real, jnp.maximum(abs(rest.real), abs(rest.imag)))
        sizes = stored(largest(sizes))
        pivot = largest(sizes)
        chosen = numbers == stored(largest(jnp.where(sizes == pivot, 1.0 * numbers, 0)))
        scale = lax.rsqrt(jnp.where(pivot > 0, pivot, jnp.inf))
        column = total(jnp.where(chosen[None], rest, 0), 1) * scale
        raised = jnp.where(pivot > rest[0, 0].real, pivot, 0)
        needed += jnp.where(chosen[0], raised, abs2(column[0]))
        rest -= column[:, None] * column.conj()
        return jnp.where(chosen[:, None] | chosen, 0, rest), needed

    lifted = cov * jnp.where(identity & (numbers > 0), 1 + noise, 1)
    return lax.fori_loop(0, len(cov), eliminate, (lifted, jnp.zeros_like(cov[0, 0].real)))[1]


def _diagonal(cov: Array) -> Array:
    return total(jnp.where(_identity(cov), cov.real, 0))


def _identity(like: Array) -> np.ndarray:
    return np.eye(len(like), dtype=bool).reshape(like.shape[:2] + (1,) * (like.ndim - 2))
