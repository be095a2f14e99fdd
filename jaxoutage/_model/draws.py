"""Random channels, and the paper's definitions of SNR, K factor and antenna correlation."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import padding
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks


def random_channel(
    key: Array,
    users: int,
    rx_antennas: int | Sequence[int],
    tx_antennas: int | Sequence[int],
    *,
    snr_db: ArrayLike,
    k_factor: ArrayLike,
    correlation: ArrayLike = 0.0,
    draws: int | None = None,
) -> Channel:
    """Gaussian estimates, each link scaled to ‖Ĥ‖² = Nr·Nt as in the paper.

    Args:
        key: a JAX random key. Draw i of a batch is the single draw of `fold_in(key, i)`, so it
            does not depend on how many others there are.
        users: K.
        rx_antennas: Nr, or one number for each receiver.
        tx_antennas: Nt, or one number for each transmitter.
        snr_db: ‖Ĥ_kk‖² / noise_var in dB, which makes noise_var Nr·Nt / SNR.
        k_factor: ‖Ĥ‖² / E‖E‖² of every link, as a ratio, not in dB. Infinity is a known link.
        correlation: ρ with |ρ| ≤ 1, real or complex. Entry (p, q) of both error correlations is
            ρ^(q − p) on and above the diagonal. It does not shape the estimates.
        draws: the length of the batch axis, or None for a single draw.

    Arrays for `snr_db`, `k_factor` and `correlation` are batch axes, broadcast against `draws`.
    """
    users = checks.as_count("users", users)
    rx_counts = padding.per_user("rx_antennas", rx_antennas, users)
    tx_counts = padding.per_user("tx_antennas", tx_antennas, users)
    count = None if draws is None else checks.as_count("draws", draws)
    estimate = _draw_estimates(checks.as_key(key), rx_counts, tx_counts, count)
    rho = checks.as_complex("correlation", correlation)
    white = not checks.is_traced(rho) and rho.ndim == 0 and not np.any(rho)
    tx_corr, rx_corr = (
        None if white else exponential_correlation(rho, max(counts))[..., None, None, :, :]
        for counts in (tx_counts, rx_counts)
    )
    channel = Channel(
        estimate, 0, 0, tx_corr, rx_corr, rx_antennas=rx_counts, tx_antennas=tx_counts
    )
    return calibrate(channel, snr_db=snr_db, k_factor=k_factor)


def calibrate(
    channel: Channel, *, snr_db: ArrayLike | None = None, k_factor: ArrayLike | None = None
) -> Channel:
    """Set the variances so that every receiver has this SNR and every link this K factor.

    None keeps the channel's own variance. Arrays are batch axes.
    """
    power = (channel.estimate.real**2 + channel.estimate.imag**2).sum((-2, -1))
    noise_var, error_var = channel.noise_var, channel.error_var
    if snr_db is not None:
        snr = checks.as_real("snr_db", snr_db)
        checks.require("snr_db", snr, lambda x: x > -np.inf, "a number of decibels")
        checks.common_batch(draws=channel.batch_shape, snr_db=snr.shape)
        noise_var = power.diagonal(0, -2, -1) * 10 ** (-snr[..., None] / 10)
    if k_factor is not None:
        ratio = checks.as_real("k_factor", k_factor)
        checks.require("k_factor", ratio, lambda x: x > 0, "positive (a ratio, not in dB)")
        checks.common_batch(draws=channel.batch_shape, k_factor=ratio.shape)
        rx_trace = _trace(channel.rx_corr, padding.mask(channel.rx_antennas)[:, None])
        tx_trace = _trace(channel.tx_corr, padding.mask(channel.tx_antennas)[None, :])
        error_var = power / (ratio[..., None, None] * rx_trace * tx_trace)
    return dataclasses.replace(channel, noise_var=noise_var, error_var=error_var)


def exponential_correlation(correlation: ArrayLike, antennas: int) -> Array:
    """[..., N, N], Hermitian, with ρ^(q − p) at (p, q) on and above the diagonal."""
    rho = checks.as_complex("correlation", correlation)
    limit = 1 + 4 * np.finfo(rho.dtype).eps  # a rounded exp(iθ) may lie just outside the circle
    checks.require("correlation", abs(rho), lambda x: x <= limit, "at most 1 in magnitude")
    powers = jnp.stack([jnp.asarray(rho) ** lag for lag in range(antennas)], -1)
    lags = np.arange(antennas) - np.arange(antennas)[:, None]
    return jnp.where(lags >= 0, powers[..., abs(lags)], powers[..., abs(lags)].conj())


def _trace(correlation: Array | None, present: np.ndarray) -> Any:
    diagonal = 1 if correlation is None else correlation.diagonal(0, -2, -1).real
    return (diagonal * present).sum(-1)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _draw_estimates(
    key: Array, rx_counts: padding.Counts, tx_counts: padding.Counts, draws: int | None
) -> Array:
    present = padding.link_mask(rx_counts, tx_counts)

    def draw(key: Array) -> Array:
        links = jax.random.normal(key, present.shape, complex) * present
        power = (links.real**2 + links.imag**2).sum((-2, -1), keepdims=True)
        return links * jnp.sqrt(present.sum((-2, -1), keepdims=True) / power)

    if draws is None:
        return draw(key)
    return jax.vmap(lambda index: draw(jax.random.fold_in(key, index)))(jnp.arange(draws))
