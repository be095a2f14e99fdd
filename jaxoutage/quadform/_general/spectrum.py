"""The form Q = yᴴ M y in independent variables. Arrays are batch-last, with one axis of lanes.

Write y = mean + F z, with F Fᴴ = cov and Fᴴ M F = diag(w). Then

    Q = meanᴴ M mean + Σ (w |z|² + 2 Re(v z*)),    with v = Fᴴ M mean.

Unlike a `Form`, this never divides by w, and so also holds a term with w = 0 and v ≠ 0. Nothing
here is differentiated. The users of a `Spectrum` write their derivatives in terms of y, where they
are smooth at repeated eigenvalues and at a singular covariance.

Every test for rounding compares an entry with the terms that were summed to make it, and never
with the largest entry. So a weak stream keeps its digits beside a strong one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, inner, stored
from jaxoutage._numerics.linalg import eigh


class Quadratic(NamedTuple):
    """yᴴ M y. The partial derivatives of a function of it have the same type."""

    mean: Array  # of y, [n, lanes]
    cov: Array  # [n, n, lanes]
    matrix: Array  # M, [n, n, lanes], or its real diagonal, [n, lanes]

    @property
    def importance(self) -> Array:
        """How much of each entry's power can reach Q, [n, lanes]."""
        return magnitude(self.matrix) if self.matrix.ndim == 2 else magnitude(self.matrix).sum(1)

    @property
    def size(self) -> Array:
        """A bound on E |Q|."""
        return (self.importance * (abs2(self.mean) + variances(self.cov))).sum(0)


class Quotient(NamedTuple):
    """Σ signal |y|² / (Σ interference |y|² + noise), with weights ≥ 0."""

    mean: Array
    cov: Array
    signal: Array  # [n, lanes]
    interference: Array
    noise: Array  # [lanes]

    @property
    def means(self) -> tuple[Array, Array]:
        """Of the numerator and of the denominator."""
        powers = abs2(self.mean) + variances(self.cov)
        return (self.signal * powers).sum(0), (self.interference * powers).sum(0) + self.noise


class Spectrum(NamedTuple):
    """A `Quadratic` in the variables z."""

    mean: Array
    matrix: Array
    factor: Array  # F, [n, n, lanes]
    weights: Array  # w, [n, lanes]
    pulls: Array  # v
    rounding: Array  # a bound on the error of each w

    @classmethod
    def of(cls, form: Quadratic, root: Array | None = None, refined: bool = False) -> "Spectrum":
        """`root` is the result of `pivoted_root`, if that is already known.

        `refined` serves weights more than 1 / eps apart, as a ratio has in its far tails.
        """
        mean, cov, matrix = form
        root = pivoted_root(cov, form.importance) if root is None else root
        turn = eigh(product(adjoint(root), times(matrix, root)))[1]
        factor = _decoupled(product(root, turn), matrix) if refined else product(root, turn)
        pushed, bound = times(matrix, factor), times(magnitude(matrix), magnitude(factor))
        # Taken afresh from its eigenvector, a small eigenvalue is far more accurate than `eigh`'s.
        weights, pulls = (
            (factor.conj() * pushed).real.sum(0),
            inner(pushed.conj(), mean[:, None], 0),
        )
        rounding = tolerance(mean) * (bound * magnitude(factor)).sum(0)
        weights = beyond_rounding(weights, rounding)
        pull_rounding = tolerance(mean) * (bound * magnitude(mean)[:, None]).sum(0)
        pulls = beyond_rounding(pulls, jnp.where(weights == 0, pull_rounding, 0))
        return cls(mean, matrix, factor, weights, pulls, rounding)

    def times(self, scale: Array) -> "Spectrum":
        """Of the form `scale` · Q."""
        scaled = {name: getattr(self, name) * scale for name in ("matrix", "weights", "pulls")}
        return self._replace(**scaled, rounding=self.rounding * abs(scale))

    def point(self, z: Array) -> Array:
        """mean + F z, with 0 where the two cancel."""
        y = self.mean + times(self.factor, z)
        return beyond_rounding(y, tolerance(z) * self.reach(z))

    def reach(self, z: Array) -> Array:
        """The size of the terms that make up each entry of `point(z)`."""
        return magnitude(self.mean) + times(magnitude(self.factor), magnitude(z))

    def stationary(self, among: Array) -> Array:
        """The point at which Q is stationary in the z marked by `among`, and the others are 0."""
        inverse = jnp.where(among, -1 / self.weights, 0)
        z = self.pulls * inverse
        # A mean that lies in the range of a singular covariance misses it by several roundings.
        y = self.refined_point(z, inverse, jnp.zeros_like(inverse))
        return beyond_rounding(y, 32 * tolerance(z) * self.reach(z))

    def refined_point(self, z: Array, inverse: Array, q: Array) -> Array:
        """`point(z)` for the z that solves q z = inverse · Fᴴ M y, wherever `inverse` is not 0.

        One step of refinement leaves so little error that an entry which cancels is seen to.
        """
        y = stored(self.mean + times(self.factor, z))
        pulls = inner(self.factor.conj(), times(self.matrix, y)[:, None], 0)
        y += times(self.factor, jnp.where(inverse != 0, inverse * pulls - q * z, 0))
        return beyond_rounding(y, tolerance(z) * self.reach(z))

    def value(self, y: Array) -> tuple[Array, Array]:
        """yᴴ M y, and the size of its terms."""
        size = (magnitude(y) * times(magnitude(self.matrix), magnitude(y))).sum(0)
        return (y.conj() * times(self.matrix, y)).real.sum(0), size

    def partials(self, by_mean: Array, by_cov: Array, by_matrix: Array) -> Quadratic:
        """In JAX's convention, of a function that moves by 2 Re(gᴴ dmean) + tr(P dcov + R dM)."""
        by_matrix = diagonal(by_matrix) if self.matrix.ndim == 2 else by_matrix.conj()
        return Quadratic(2 * by_mean.conj(), by_cov.conj(), by_matrix)


class Moments(NamedTuple):
    """Sums over the nodes of an integral, each with the node's weight.

    At a node, z has independent entries with the variances r and the means a v. The v are given to
    the methods below, and are the same at every node.
    """

    one: Array  # of 1, [lanes]
    variance: Array  # of r, [n, lanes]
    shift: Array  # of a
    shifts: Array  # of aᵢ aⱼ, [n, n, lanes]

    def of_y(self, base: Array, factor: Array, v: Array) -> tuple[Array, Array]:
        """The sums of E y and E y yᴴ, for y = base + factor z."""
        moved = times(factor, self.shift * v)
        mean = base * self.one + moved
        of_z = self.shifts * outer(v, v) + square(self.variance)
        spread = product(product(factor, of_z), adjoint(factor))
        return mean, spread + outer(mean, base) + outer(base, moved)


def pivoted_root(cov: Array, importance: Array) -> Array:
    """An L with L Lᴴ = cov, by Cholesky's method. The columns beyond the rank are 0.

    The entries that matter most are eliminated first. The columns then fall in size, which is the
    order in which `eigh` resolves small eigenvalues beside large ones.
    """
    deviations, numbers = jnp.sqrt(variances(cov)), np.arange(len(cov))[:, None]
    rounding = tolerance(cov) * deviations * deviations[:, None]

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        left = diagonal(rest)
        is_pivot = (numbers == jnp.argmax(jnp.where(left > 0, left * importance, -1), 0)) & (
            left > 0
        )
        column = (rest * jnp.where(is_pivot, lax.rsqrt(left), 0)).sum(1)
        rest = rest - outer(column, column)
        return jnp.where(magnitude(rest) > rounding, rest, 0), column

    return lax.scan(eliminate, cov, length=len(cov))[1].swapaxes(0, 1)


def _decoupled(factor: Array, matrix: Array) -> Array:
    """F, after taking from each column what rounding has mixed in from those of far larger w."""
    form = product(adjoint(factor), times(matrix, factor))
    weights = diagonal(form)[:, None]
    is_larger = abs(weights) * jnp.finfo(weights.dtype).eps ** 0.5 > abs(weights[:, 0])
    cleaned = factor - product(factor, jnp.where(is_larger, form * (1 / weights), 0))
    return beyond_rounding(cleaned, tolerance(factor) * magnitude(factor))


def times(matrix: Array, x: Array) -> Array:
    """M x, for a vector or a matrix x. M is [n, n, lanes], or its diagonal [n, lanes]."""
    if matrix.ndim == 2:
        return (matrix if x.ndim == 2 else matrix[:, None]) * x
    return inner(matrix, x[None], 1) if x.ndim == 2 else product(matrix, x)


def product(a: Array, b: Array) -> Array:
    return inner(a[:, :, None], b[None], 1)


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(0, 1)


def outer(a: Array, b: Array) -> Array:
    """a bᴴ."""
    return a[:, None] * b.conj()


def square(matrix: Array) -> Array:
    """A matrix in full, if it is given by its diagonal [n, lanes]."""
    return jnp.where(_identity(matrix), matrix, 0) if matrix.ndim == 2 else matrix


def diagonal(matrix: Array) -> Array:
    """The real part of the diagonal of [n, n, ...]."""
    mask = np.eye(len(matrix), dtype=bool).reshape(matrix.shape[:2] + (1,) * (matrix.ndim - 2))
    return jnp.where(mask, matrix.real, 0).sum(0)


def variances(cov: Array) -> Array:
    return jnp.maximum(diagonal(cov), 0)


def magnitude(x: Array) -> Array:
    """Within √2 of |x|, and without squares that could underflow."""
    return abs(x.real) + abs(x.imag) if jnp.iscomplexobj(x) else abs(x)


def tolerance(like: Array) -> float:
    """The relative rounding of a sum over the first axis of this array."""
    return float((4 + 2 * len(like) ** 0.5) * jnp.finfo(like.dtype).eps)


def beyond_rounding(x: Array, rounding: Array) -> Array:
    x = stored(x)
    return jnp.where(magnitude(x) > rounding, x, 0)


def inverse_or_one(size: Array) -> Array:
    return 1 / jnp.where(size > 0, size, 1)


def where_lanes(mask: Array, tree: Any) -> Any:
    """`tree`, with zeros in the other lanes."""
    return jax.tree.map(lambda x: jnp.where(mask, x, 0), tree)


def _identity(like: Array) -> np.ndarray:
    return np.eye(len(like), dtype=bool)[..., None]
