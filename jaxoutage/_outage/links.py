"""A channel and its beams in batch-last layout, and the quadratic form each stream hears.

Indices: receiver k and its stream m, transmitter i and its stream j. B is the lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._numerics.checks import Shape
from jaxoutage._numerics.lanes import abs2, from_lanes, inner, to_lanes, total
from jaxoutage._numerics.smoothness import not_negative
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian import norm_form


class Links(NamedTuple):
    """A channel scaled to amplitudes near 1, which changes no SINR and keeps float32 in range."""

    estimate: Array  # [k, i, Nr, Nt, B]
    noise: Array  # [k, B]
    error: Array  # [k, i, B]
    tx_corr: Array | None  # [k or 1, i or 1, Nt, Nt, B]
    rx_corr: Array | None  # [k or 1, i or 1, Nr, Nr, B]

    @classmethod
    def of(cls, channel: Channel, batch: Shape) -> "Links":
        size = jnp.maximum(abs(channel.estimate.real), abs(channel.estimate.imag))
        size = jnp.maximum(size.max((-4, -3, -2, -1)), jnp.sqrt(channel.noise_var.max(-1)))
        gain = to_lanes(lax.stop_gradient(1 / jnp.where(size > 0, size, 1)), batch, 0)
        correlations = (channel.tx_corr, channel.rx_corr)
        return cls(
            to_lanes(channel.estimate, batch, 4) * gain,
            to_lanes(channel.noise_var, batch, 1) * gain**2,
            to_lanes(channel.error_var, batch, 2) * gain**2,
            *jax.tree.map(lambda matrix: to_lanes(matrix, batch, 4), correlations),
        )


class Vectors(NamedTuple):
    """Beams in batch-last layout."""

    tx: Array  # [i, j, Nt, B]
    rx: Array  # [k, m, Nr, B]

    @classmethod
    def of(cls, beams: Beams, batch: Shape) -> "Vectors":
        size = jnp.maximum(abs(beams.rx.real), abs(beams.rx.imag)).max(-2, keepdims=True)
        rx = beams.rx * lax.stop_gradient(1 / jnp.where(size > 0, size, 1))
        return cls(to_lanes(beams.tx.mT, batch, 3), to_lanes(rx.mT, batch, 3))

    def as_beams(self, batch: Shape) -> Beams:
        return Beams._unchecked(*(from_lanes(side, batch).mT for side in self))


class Streams(NamedTuple):
    """Each stream's SINR is signal / (Q + noise), where Q is its form."""

    signal: Array  # [k, m, B]
    noise: Array  # [k, m, B]
    form: Form  # [K d, k, m, B]


class Moments(NamedTuple):
    """Like `Streams`, with only the mean and variance of Q, which need no eigenvectors."""

    signal: Array
    noise: Array
    mean: Array
    variance: Array


def arrivals(links: Links, tx: Array) -> Array:
    """Ĥ v: each stream at each receiver's antennas, [k, i, j, Nr, B]."""
    return inner(links.estimate[:, :, None], tx[None, :, :, None], -2)


def gains(links: Links, vectors: Vectors) -> Array:
    """uᴴ Ĥ v, [k, m, i, j, B]."""
    return inner(vectors.rx.conj()[:, :, None, None], arrivals(links, vectors.tx)[:, None], -2)


def streams(links: Links, vectors: Vectors) -> Streams:
    """The signal, noise and exact form of every stream."""
    signal, noise, means, scale, gram = _statistics(links, vectors)
    # One block for each transmitter. Its scale stays outside, so a known link is no special case.
    blocks = norm_form(jnp.moveaxis(means, 3, 0), jnp.moveaxis(gram, (2, 3), (0, 1))[:, :, :, None])
    blocks = Form(blocks.weights * scale, blocks.powers)
    form = jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 3, 0), 0, 2), blocks)
    return Streams(signal, noise, form)


def moments(links: Links, vectors: Vectors) -> Moments:
    """The signal and noise of every stream, and E Q = tr Σ + ‖μ‖², var Q = tr Σ² + 2 μᴴ Σ μ."""
    signal, noise, means, scale, gram = _statistics(links, vectors)
    gram, power = gram[:, None], total(abs2(means), 3)
    if means.shape[3] == 1:
        trace = gram[:, :, :, 0, 0].real
        square, along = trace**2, trace * power
    else:
        trace = gram.diagonal(0, 3, 4).sum(-1).real
        square = total(total(abs2(gram), 4), 3)
        along = inner(means.conj(), inner(gram, means[:, :, :, None], -2), -2).real
    mean, variance = scale * trace + power, scale * (scale * square + 2 * along)
    return Moments(signal, noise, total(mean, 2), total(variance, 2))


def correlate(correlation: Array | None, beams: Array) -> Array:
    """Σ x for matrices [k, i, N, N, B], or None for the identity, and beams [k, i, d, N, B]."""
    if correlation is None:
        return beams
    return inner(correlation[:, :, None], beams[:, :, :, None], -2)


def _statistics(links: Links, vectors: Vectors) -> tuple[Array, ...]:
    """Signal, noise, and the mean [k, m, i, j] and covariance of the interfering amplitudes.

    The covariance of block (k, m, i) is `scale[k, m, i]` times `gram[k or 1, i]`.
    """
    amplitudes = gains(links, vectors)
    users, count = amplitudes.shape[:2]
    own = np.eye(users * count, dtype=bool).reshape(users, count, users, count, 1)
    signal = abs2(jnp.where(own, amplitudes, 0).sum((2, 3)))
    tx, rx = vectors.tx[None], vectors.rx[:, None]
    # Entry (p, q) is v_qᴴ Σt v_p.
    gram = inner(correlate(links.tx_corr, tx)[:, :, :, None], tx.conj()[:, :, None], -2)
    norm = inner(rx.conj(), rx, -2).real
    heard = norm
    if links.rx_corr is not None:
        heard = not_negative(inner(rx.conj(), correlate(links.rx_corr, rx), -2).real)
    scale = heard.swapaxes(1, 2) * links.error[:, None]
    return signal, links.noise[:, None] * norm[:, 0], jnp.where(own, 0, amplitudes), scale, gram
