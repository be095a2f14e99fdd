"""A `Ratio` rewritten in independent variables, with one eigendecomposition for every threshold.

The eigenvectors of Z = Σⱼ |Xⱼ|² + Q − |X₀|² / x move with x. So we condition on X₀ instead. The
covariance of the other amplitudes given X₀ does not depend on x, and a unitary change of their
basis leaves Σⱼ |Xⱼ|² as it is. In the eigenbasis of that covariance,

    Xⱼ = mⱼ + ℓⱼ z₀ + √wⱼ zⱼ,    with independent z ~ CN(0, 1), and w₀ = 0.

Statisticians call this a one-factor model: z₀ is the common factor, and ℓ holds its loadings.
Nothing here is differentiated, and the lanes are one flat axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, apart, inner, largest, select, stored, total
from jaxoutage._numerics.linalg import eigenvalue_rounding, eigh
from jaxoutage._numerics.pairs import Pair
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._ratio.model import Ratio, diagonal, is_first


class Factors(NamedTuple):
    """The one-factor model, scaled so that the numerator and the denominator both have mean 1."""

    mean: Pair  # m, [n, lanes]
    weights: Array  # w
    loadings: Array  # ℓ ≥ 0
    rest: Form  # Q
    pivot: Array  # marks the interfering amplitude most correlated with z₀: the largest ℓ / √w
    signal_variance: Array  # of the numerator, [lanes]
    disturbance_variance: Array  # of the denominator
    covariance: Array  # of the two


class Partials(NamedTuple):
    """Derivatives in the mean and covariance of the `Factors`' amplitudes, and in their Q."""

    mean: Pair
    cov: Pair
    rest: Form

    @classmethod
    def zeros(cls, factors: Factors) -> "Partials":
        square = factors.mean[:, None] * factors.weights
        return jax.tree.map(jnp.zeros_like, cls(factors.mean, square, factors.rest))

    def times(self, scale: Array) -> "Partials":
        """A zero scale gives zeros, also of derivatives that have overflowed."""
        return jax.tree.map(lambda y: jnp.where(scale == 0, 0, y * scale), self)


class Decomposed(NamedTuple):
    """A ratio's `Factors`, the way back to its own units and basis, and its support."""

    factors: Factors
    basis: Array  # the unitary change of the interfering amplitudes, [n − 1, n − 1, lanes]
    signal: Array  # the mean of the numerator
    disturbance: Array  # the mean of the denominator
    ceiling: Array  # the least upper bound of R, which is usually infinite
    is_constant: Array

    @property
    def typical(self) -> Array:
        """The ratio of the means, which a constant R equals. With no signal it is 0."""
        return self.signal / jnp.where(self.signal == 0, 1, self.disturbance)

    @property
    def is_random(self) -> Array:
        """Whether the ratio is valid and not constant."""
        return ~(self.is_constant | jnp.isnan(self.typical))

    def relative(self, x: Array) -> Array:
        """√(x / typical). The root stays within the floats, where the quotient itself may not."""
        return jnp.sqrt(x) * (jnp.sqrt(self.disturbance) * lax.rsqrt(self.signal))

    def is_inside(self, x: Array) -> Array:
        """Whether x needs the contour. Beyond these limits the smaller tail is 0 in the floats."""
        relative, most = self.relative(x), float(jnp.finfo(x.dtype).max) / 2**24
        return (relative > 1 / most) & (relative < most) & (x < self.ceiling) & self.is_random

    def harmless_threshold(self, x: Array) -> Array:
        """`relative(x)`, or a point inside the support where x is not."""
        return stored(jnp.where(self.is_inside(x), self.relative(x), 0.5))

    @property
    def harmless_factors(self) -> Factors:
        """`factors`, or a Rayleigh signal in noise where the ratio is not random."""
        loadings, noise = is_first(self.factors.weights), is_first(self.factors.rest.weights)
        rayleigh = Factors(Pair(0, 0), 0, loadings, Form(0, noise), False, 1, 0, 0)  # type: ignore[arg-type]
        return select(self.is_random, self.factors, rayleigh)

    def in_own_units(self, partials: Partials) -> Ratio:
        """The same derivatives in the mean, the covariance and the Q of the ratio itself."""
        gains = _gains(self.signal, self.disturbance, self.factors.weights)
        most = float(jnp.finfo(gains.dtype).max) / (4 * len(gains) ** 2)  # so that sums stay finite
        mean, cov, rest = jax.tree.map(lambda y: jnp.clip(y, -most, most), partials)
        if len(gains) > 1:
            corner = is_first(gains)[:, None] & is_first(gains)
            basis = jnp.where(corner, 1, jnp.pad(self.basis, [(1, 0), (1, 0), (0, 0)]))
            mean = Pair.of(inner(basis.conj(), stored(mean).packed()[None], 1))
            half = inner(stored(cov).packed()[:, None], basis[None], 2)
            cov = Pair.of(inner(basis.conj()[:, :, None], half[None], 1))
        rest = rest.times(1 / jnp.where(self.disturbance > 0, self.disturbance, 1))
        return Ratio((mean * gains).packed(), (cov * gains * gains[:, None]).packed(), rest)


@jax.jit
def decompose(ratio: Ratio) -> Decomposed:
    """The one-factor model of a ratio, and what follows from it without any integral."""
    ratio = apart(ratio)
    mean, weights, loadings, basis = _given_the_signal(ratio.mean, ratio.cov)
    powers, first = mean.abs2 + weights + loadings**2, is_first(weights)
    signal, disturbance = stored((powers[0], total(jnp.where(first, 0, powers)) + ratio.rest.mean))
    gains = _gains(signal, disturbance, weights)
    rest = ratio.rest.times(1 / jnp.where(disturbance > 0, disturbance, 1))
    mean, weights, loadings = mean * gains, weights * gains * gains, loadings * gains

    # Σⱼ |Xⱼ|² holds the terms a |z₀|² + 2 Re(b z₀*), and so does |X₀|².
    shared = jnp.where(first, 0, loadings)
    a, b = total(shared**2), (mean * shared).total()
    own_a, own_b = loadings[0] ** 2, mean[0] * loadings[0]
    separate = Form(weights, mean.abs2 + loadings**2).variance + rest.variance
    spreads = own_a**2 + 2 * own_b.abs2, separate + a**2 + 2 * b.abs2, own_a * a + 2 * own_b.dot(b)
    # The pivot has the largest ℓ / √w. Of equal ones we take the last.
    eps, numbers = jnp.finfo(weights.dtype).eps, np.arange(len(weights))[:, None]
    share = stored(shared / (jnp.sqrt(weights) + eps**2))
    pivot = (share > 0) & (numbers == largest(jnp.where(share == largest(share), numbers, 0)))
    factors = Factors(mean, weights, loadings, rest, pivot, *spreads)

    ceiling = _ceiling(factors)
    # R is constant if it is 0 or infinite, if its spread is far below rounding, or if its ceiling
    # is the ratio of the means. The last happens when all the amplitudes fade together.
    is_known = (jnp.maximum(*spreads[:2]) <= eps**3) | (ceiling <= 1 + 64 * eps)
    is_constant = stored((signal == 0) | (disturbance == 0) | is_known)
    return Decomposed(
        factors, basis, signal, disturbance, ceiling * (signal / disturbance), is_constant
    )


def _ceiling(factors: Factors) -> Array:
    """The least upper bound of the scaled ratio.

    An interfering term with wⱼ > 0 has its own random zⱼ, so it can be 0 whatever z₀ is. The
    others sum to A |z₀ − z*|² + D, where z* is the z₀ that minimises them. By the Cauchy–Schwarz
    inequality, R ≤ ℓ₀² / A + |m₀ + ℓ₀ z*|² / D.
    """
    mean, loadings, eps = factors.mean, factors.loadings, jnp.finfo(factors.weights.dtype).eps
    tied = (factors.weights == 0) & ~is_first(loadings)
    shared = jnp.where(tied, loadings, 0)
    a = total(shared**2)
    best = stored((mean * shared).total() * (-1 / jnp.where(a > 0, a, 1)))
    left, size = stored((mean + best * loadings).abs2), total(jnp.where(tied, mean.abs2, 0))
    floor = total(jnp.where(tied, left, 0))
    floor = jnp.where(floor > (16 * eps) ** 2 * size, floor, 0)
    # Both differences may cancel, and their rounding must not put the ceiling too high.
    floor += 16 * eps * jnp.sqrt(floor) * jnp.sqrt(size) + factors.rest.constant
    peak = jnp.maximum(jnp.sqrt(left[0]) - 8 * eps * jnp.sqrt(mean[0].abs2), 0) ** 2
    vanish_together = (peak <= 16 * eps * mean[0].abs2) & (floor <= 16 * eps * size)
    by_mean = jnp.where(vanish_together, 0, peak / floor)
    return (jnp.where(loadings[0] > 0, loadings[0] ** 2 / a, 0) + by_mean) * (1 - 16 * eps)


def _given_the_signal(mean: Array, cov: Array) -> tuple[Pair, Array, Array, Array]:
    """m, w, ℓ, and the unitary basis of the interfering amplitudes, as columns."""
    variances = diagonal(cov)
    variance = jnp.maximum(variances[0], 0)
    if len(mean) == 1:
        return Pair.of(mean), jnp.zeros_like(variances), jnp.sqrt(variance)[None], cov[1:, 1:]
    tolerance, top = 4 * len(cov) * jnp.finfo(variance.dtype).eps, largest(variances[1:])
    variance, weights, basis, along = _conditional_eigenbasis(cov, variance, top, tolerance)
    weights = jnp.where(weights <= eigenvalue_rounding(basis, variances[1:], tolerance), 0, weights)
    # An eigenvector's phase is free. We choose it to make the loading real.
    sizes = abs(along)
    basis *= jnp.where(sizes > 0, along * (1 / jnp.where(sizes > 0, sizes, 1)), 1)
    turned, loadings = inner(basis.conj(), mean[1:, None], 0), sizes * _inverse_root(variance)
    # Along a null vector of the covariance, a loading or a mean this small is only rounding.
    is_null = (weights == 0) & (loadings <= 4 * tolerance * jnp.sqrt(top))
    is_silent = is_null & (abs2(turned) <= (4 * tolerance) ** 2 * total(abs2(mean[1:])))
    mean = jnp.concatenate([mean[:1], jnp.where(is_silent, 0, turned)])
    loadings = jnp.concatenate([jnp.sqrt(variance)[None], jnp.where(is_null, 0, loadings)])
    return stored(Pair.of(mean)), jnp.pad(weights, [(1, 0), (0, 0)]), stored(loadings), basis


def _conditional_eigenbasis(
    cov: Array, variance: Array, top: Array, tolerance: float
) -> tuple[Array, ...]:
    """Var X₀; the eigenvalues and eigenvectors of C − c cᴴ / Var X₀; and c in that basis.

    C is the covariance of the interfering amplitudes, and c their covariance with X₀. One
    decomposition is usually enough. But if the signal's beam lies near the null space of the
    errors, Var X₀ is mostly rounding, and may be too small to explain c: the matrix then has a
    negative eigenvalue of any size. In those lanes a second turn decomposes C itself, to find the
    variance that c needs, and a third turn uses that variance.
    """
    column, others = cov[1:, 0], cov[1:, 1:]
    # The needed variance is cᴴ (C + δ I)⁻¹ c, for an error δ in the entries. δ is unknown, so we
    # take the smallest of these that is no less than what it adds to the variance.
    errors = top * np.geomspace(tolerance, 1, 8, dtype=top.dtype)[:, None]

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        number, is_short, variance = state[:3]
        measuring = is_short & (number == 1)
        loadings = column * jnp.where(measuring, 0, _inverse_root(variance))
        values, vectors = eigh(others - loadings[:, None] * loadings.conj(), graded=True)
        along = stored(inner(vectors.conj(), column[:, None], 0))
        needed = total(
            abs2(along[:, None] * _inverse_root(jnp.maximum(values, 0)[:, None] + errors))
        )
        needed = largest(jnp.where(needed <= variance + errors, needed, variance))
        variance = jnp.where(measuring, jnp.maximum(variance, needed), variance)
        is_short |= (number == 0) & ~(values[0] >= -tolerance * top)
        return number + 1, is_short, variance, values, vectors, along

    def goes_on(state: tuple[Array, ...]) -> Array:
        return ((state[0] == 0) | ((state[0] < 3) & state[1])).any()

    blank = jax.tree.map(jnp.zeros_like, (0, top > 0, top, column.real, others, column))
    return lax.while_loop(goes_on, turn, (*blank[:2], variance, *blank[3:]))[2:]


def _gains(signal: Array, disturbance: Array, like: Array) -> Array:
    """For each amplitude, the factor that scales its side of the ratio to mean 1."""
    return jnp.where(is_first(like), _inverse_root(signal), _inverse_root(disturbance))


def _inverse_root(x: Array) -> Array:
    return lax.rsqrt(jnp.where(x > 0, x, jnp.inf))
