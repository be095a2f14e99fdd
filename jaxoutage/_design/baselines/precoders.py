"""Beams in closed form: singular vectors, maximum ratio and zero forcing."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import filters
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._design.settings import Settings
from jaxoutage._model import padding
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import linalg
from jaxoutage._numerics.lanes import abs2, inner, total
from jaxoutage._optimize.spheres import normalize


def singular(problem: Problem, init: None, key: Array, settings: Settings) -> Solution:
    return _final(svd(with_stand_ins(problem.channel)))


def maximum_ratio(problem: Problem, init: None, key: Array, settings: Settings) -> Solution:
    """v ∝ Ĥᴴ u."""
    return _final(matched(with_stand_ins(problem.channel)))


def zero_forcing(problem: Problem, init: None, key: Array, settings: Settings) -> Solution:
    return _final(_inverted(problem.channel, jnp.zeros_like(problem.channel.noise)))


def loaded_with_noise(problem: Problem, init: None, key: Array, settings: Settings) -> Solution:
    """Zero forcing regularised by each user's noise alone."""
    return _final(_inverted(problem.channel, problem.channel.noise))


def regularized(problem: Problem, init: None, key: Array, settings: Settings) -> Solution:
    """Zero forcing regularised by the noise plus the mean in-cell power due to channel errors."""
    channel, layout = problem.channel, problem.channel.layout
    error = mean_error_gain(channel) * np.array(layout.streams_sent)[:, None]
    return _final(_inverted(channel, channel.noise + layout.serving_links(error)))


def require_room_for_nulls(layout: Layout) -> None:
    """Raise if a transmitter has fewer antennas than streams that zero forcing must separate."""
    for transmitter, antennas in enumerate(layout.tx_antennas):
        streams = int(_protected(layout)[:, transmitter] @ layout.streams)
        if layout.cells[transmitter] and streams > antennas:
            raise ValueError(
                f"zero_forcing does not apply: transmitter {transmitter} would have to separate "
                f"{streams} streams with {antennas} antennas. Pass regularization above 0, or "
                "choose regularized_zero_forcing."
            )


def svd(channel: LaneChannel) -> LaneBeams:
    """The leading singular vectors of each serving link."""
    layout = channel.layout
    return singular_vectors(layout.serving_links(channel.estimate), *layout.entries)


def singular_vectors(links: Array, tx_entries: np.ndarray, rx_entries: np.ndarray) -> LaneBeams:
    """The leading singular vectors of `links` [K, Nr, Nt, B], as unit beams.

    `tx_entries` and `rx_entries` mask the antennas and streams that exist, as `Layout.entries` do.
    """
    # Adding a tiny matrix of full rank keeps a singular link's vectors off the padded antennas.
    present = rx_entries[:, 0, :, None] & tx_entries[:, :1]
    size = lax.stop_gradient(jnp.sqrt(abs2(links).sum((1, 2), keepdims=True)))
    tiny = 8 * jnp.finfo(size.dtype).eps * jnp.where(size > 0, size, 1)
    links += tiny * (present * np.eye(*present.shape[1:3])[..., None])
    if min(links.shape[1:3]) == 1:  # a vector is its own singular vector
        one = jnp.ones_like(links[:, :1, :1])
        pair = (links.conj(), one) if links.shape[1] == 1 else (one, links.swapaxes(1, 2))
        return jax.tree.map(lambda x: filters.unit_or(x, x), LaneBeams(*pair))
    left, _, right = linalg.svd(jnp.moveaxis(links, -1, 0))
    sides = zip((right.conj(), left.mT), (tx_entries, rx_entries), strict=True)
    count = tx_entries.shape[1]
    return normalize(LaneBeams(*(jnp.moveaxis(x[:, :, :count], 0, -1) * m for x, m in sides)))


def with_stand_ins(channel: LaneChannel) -> LaneChannel:
    """With the true signal, replace each all-zero estimate by σ Σ_i √(λr_i λt_i) u_i v_iᴴ.

    (λr_i, u_i) and (λt_i, v_i) are the eigenpairs of the receive and transmit correlations, largest
    first, and σ² is the error variance. A method that reads only estimates then follows the
    directions in which the link is strong on average.
    """
    layout = channel.layout
    if layout.signal != "true":
        return channel
    unknown = (channel.estimate == 0).all((2, 3)) & (channel.error > 0)

    def strongest(correlation: Array | None, present: np.ndarray) -> Array:
        """√λ_i times eigenvector i, [K or 1, L or 1, i, N, B]."""
        mask = (present[:, :, :, None] & present[:, :, None])[..., None]
        rank = min(channel.estimate.shape[2:4])
        if correlation is None:
            return jnp.asarray(mask * np.eye(mask.shape[2])[..., None], complex)[:, :, :rank]
        matrices = lax.stop_gradient(correlation) * mask
        values, vectors = filters.eigenvectors(lax.collapse(matrices, 0, 2))
        scaled = (jnp.sqrt(jnp.maximum(values, 0))[:, :, None] * vectors)[:, ::-1][:, :rank]
        return scaled.reshape(*matrices.shape[:2], *scaled.shape[1:])

    def replaced() -> Array:
        left = strongest(channel.rx_corr, padding.mask(layout.rx_antennas)[:, None])
        right = strongest(channel.tx_corr, padding.mask(layout.tx_antennas)[None])
        spread = jnp.sqrt(lax.stop_gradient(channel.error))[:, :, None, None]
        stand_in = spread * inner(left[:, :, :, :, None], right.conj()[:, :, :, None], 2)
        return jnp.where(unknown[:, :, None, None], stand_in, channel.estimate)

    return channel._replace(estimate=lax.cond(unknown.any(), replaced, lambda: channel.estimate))


def mean_error_gain(channel: LaneChannel) -> Array:
    """E|uᴴ E v|² for unit beams in random directions, [K, L, B]."""
    layout, gain = channel.layout, channel.error
    for correlation, present in (
        (channel.tx_corr, padding.mask(layout.tx_antennas)[None]),
        (channel.rx_corr, padding.mask(layout.rx_antennas)[:, None]),
    ):
        if correlation is not None:
            share = present / present.sum(-1, keepdims=True)
            gain *= (correlation.diagonal(0, 2, 3).real * share[:, :, None]).sum(-1)
    return gain


def matched(channel: LaneChannel) -> LaneBeams:
    """Each user's leading receive directions, and the transmit beams that match them."""
    beams, layout = svd(channel), channel.layout
    if max(layout.rx_antennas) == 1:
        beams = beams._replace(rx=jnp.ones_like(beams.rx))
    tx = layout.by_user(filters.wanted_at_transmitters(channel, beams.rx))
    return beams._replace(tx=filters.unit_or(beams.tx, tx))


def _inverted(channel: LaneChannel, regularization: Array) -> LaneBeams:
    """V = Gᴴ (G Gᴴ + diag(regularization))⁻¹, where G's rows are the streams' uᴴ Ĥ."""
    channel, layout = with_stand_ins(channel), channel.layout
    beams = matched(channel)
    rows = inner(beams.rx.conj()[:, :, None, :, None], channel.estimate[:, None], 3)
    rows = lax.collapse(rows * _protected(layout)[:, None, :, None, None], 0, 2)  # [K d, L, Nt, B]
    power = total(abs2(rows), 2)
    loading = jnp.repeat(regularization, max(layout.streams), 0)[:, None]
    loading += jnp.where(power > 0, 4 * jnp.finfo(power.dtype).eps * power, 1)
    inverse = filters.solve_gram(rows, loading, rows.swapaxes(1, 2)).conj()  # [K d, Nt, L, B]
    by_link = jnp.moveaxis(inverse.reshape(*beams.tx.shape[:3], *inverse.shape[2:]), 3, 1)
    return beams._replace(tx=filters.unit_or(beams.tx, layout.serving_links(by_link)))


def _protected(layout: Layout) -> np.ndarray:
    """[K, L]: the users at whom each transmitter puts nulls.

    That is all of them, unless a base station has too few antennas, and keeps to its own cell.
    """
    in_cell = layout.own.any((1, 3, 4))
    if max(map(len, layout.cells)) == 1:
        return np.ones_like(in_cell)
    return in_cell | (np.array(layout.tx_antennas) >= sum(layout.streams))


def _final(beams: LaneBeams) -> Solution:
    return Solution(beams, jnp.ones(beams.tx.shape[-1], bool))
