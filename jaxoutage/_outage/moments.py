"""Cheap approximations to the outage and the rate, from means and variances alone.

They guide the first steps of a search, and are never reported.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, inner, total
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage.quadform._core import Level, gamma_quantile


class Moments(NamedTuple):
    """The moments of each stream's SINR, S / (Q + noise). They need no eigenvectors.

    All are [k, m, B]. Below, μ and Σ are the mean and the covariance of the amplitudes in Q.
    """

    signal: Array  # E S
    signal_variance: Array | None  # None if only the estimate is signal
    noise: Array
    mean: Array  # E Q = tr Σ + ‖μ‖²
    variance: Array  # var Q = tr Σ² + 2 μᴴ Σ μ

    @classmethod
    def of(cls, amplitudes: Amplitudes) -> "Moments":
        means, scale, gram = amplitudes.other_means, amplitudes.scale, amplitudes.gram
        signal, signal_variance = abs2(amplitudes.own_mean), None
        if amplitudes.layout.signal == "true":
            own = amplitudes.layout.own
            spread = (jnp.where(own, _diagonal(gram), 0) * scale[:, :, :, None]).sum((2, 3))
            signal, signal_variance = signal + spread, spread * (spread + 2 * signal)
            # Q is the other amplitudes alone, so drop the signal's row and column.
            gram = jnp.where(own[:, :, :, None] | own[:, :, :, :, None], 0, gram)
        power, trace = total(abs2(means), 3), total(_diagonal(gram), 3)
        signal, power = lax.optimization_barrier((signal, power))
        if means.shape[3] == 1:
            square, along = trace**2, trace * power
        else:
            square = abs2(gram).sum((3, 4))
            along = inner(means.conj(), inner(gram, means[:, :, :, None], -2), -2).real
        mean, variance = scale * trace + power, scale * (scale * square + 2 * along)
        mean, variance = lax.optimization_barrier((total(mean, 2), total(variance, 2)))
        return cls(signal, signal_variance, amplitudes.noise, mean, variance)

    @property
    def is_random(self) -> Array:
        """Whether the SINR depends on the errors at all."""
        random_signal = False if self.signal_variance is None else self.signal_variance > 0
        return (self.variance > 0) | random_signal


class Confidence(NamedTuple):
    """An outage target ε in the terms that `rough_sinr` needs, so that they are computed once."""

    score: Array  # −Φ⁻¹(ε)
    rayleigh_fade: Array | None  # log of a Rayleigh power's mean over its ε-quantile

    @classmethod
    def of(cls, eps: Array, signal: str) -> "Confidence":
        if signal == "estimated":
            return cls(Level.of(eps, "sf").score, None)
        # `rough_sinr` squares its margins, which loses their sign. This keeps them positive.
        eps = jnp.minimum(eps, 0.4)
        return cls(Level.of(eps, "sf").score, -jnp.log(-jnp.log1p(-eps)))


def rough_sinr(moments: Moments, confidence: Confidence) -> Array:
    """About the SINR that is missed with probability ε.

    Q is taken at its Wilson–Hilferty quantile. A random signal needs a margin too, which runs from
    that of a normal variable to that of Rayleigh fading as its variance grows. The two margins, in
    log SINR, are combined as the root of the sum of their squares.
    """
    worst = gamma_quantile(moments.mean, moments.variance, confidence.score) + moments.noise
    if moments.signal_variance is None or confidence.rayleigh_fade is None:
        return moments.signal / _or_one(worst)
    usual = _or_one(moments.mean + moments.noise)
    variation = moments.signal_variance / _or_one(moments.signal) / _or_one(moments.signal)
    fade = confidence.score * _root(variation)
    fade += (confidence.rayleigh_fade - confidence.score) * variation
    return moments.signal / usual * jnp.exp(-_root(fade**2 + jnp.log(_or_one(worst) / usual) ** 2))


def rough_score(moments: Moments, rate: Array) -> Array:
    """About −Φ⁻¹(outage) at a positive rate. Unlike the outage, it has a slope at any rate."""
    size = moments.mean + moments.noise
    if moments.signal_variance is not None:
        # Paulson's approximation: the cube roots of S and of Q + noise are nearly normal.
        margin = exact.threshold(moments.signal, jnp.zeros_like(size), rate) / _or_one(size)
        ratio = (margin + 1e-12) ** (1 / 3)
        above = moments.signal_variance / _or_one(3 * moments.signal) ** 2
        below = moments.variance / _or_one(3 * size) ** 2 + 1e-5
        return (ratio * (1 - above) - (1 - below)) / jnp.sqrt(ratio**2 * above + below)
    mean = jnp.where(size > 0, moments.mean + 1e-6 * size, 1)
    spread = jnp.sqrt(moments.variance / (3 * mean) ** 2 + 1e-5)
    ratio = exact.threshold(moments.signal, moments.noise, rate) / mean
    # The cube root of Q is nearly normal. Below `bend` the root is continued along its tangent.
    bend = 1 / 8
    root = jnp.maximum(ratio, bend) ** (1 / 3) + jnp.minimum(ratio - bend, 0) * 4 / 3
    return (root - 1) / spread + spread


def _diagonal(gram: Array) -> Array:
    if gram.shape[3] == 1:
        return gram[:, :, :, 0].real
    return jnp.where(jnp.eye(gram.shape[3], dtype=bool)[..., None], gram.real, 0).sum(4)


def _or_one(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)


def _root(value: Array) -> Array:
    """A square root with slope 0 at 0."""
    return jnp.where(value > 0, jnp.sqrt(_or_one(value)), 0)
