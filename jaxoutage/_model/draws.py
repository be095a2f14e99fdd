"""Random channels, and the paper's definitions of SNR, K factor and antenna correlation."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import fields, padding, repeated
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage._numerics.lanes import abs2

_SECONDS_PER_ENTRY = 6e-8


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
    serving: Sequence[int] | None = None,
    signal: str = "estimated",
    path_loss_db: ArrayLike | None = None,
    normalize: bool = True,
) -> Channel:
    """A channel with i.i.d. Gaussian estimates, by default scaled to ‖Ĥ‖² = Nr·Nt as in the paper.

    Args:
        key: a JAX random key. Draw i of a batch is the single draw of `fold_in(key, i)`, so it
            does not depend on how many others there are.
        users: K.
        rx_antennas: Nr, or one number for each receiver.
        tx_antennas: Nt, or one number for each transmitter.
        snr_db: ‖Ĥ‖² / noise_var of each serving link in dB, which makes noise_var Nr·Nt / SNR.
        k_factor: ‖Ĥ‖² / E‖E‖² of every link, as a ratio, not in dB. Infinity is a known link.
        correlation: ρ with |ρ| ≤ 1, real or complex. Entry (p, q) of both error correlations is
            ρ^(q − p) on and above the diagonal. It does not shape the estimates.
        draws: the length of the batch axis, or None for a single draw.
        serving: each user's transmitter, counted from 0: `[0] * users` is one base station. L is
            the highest number plus one, unless `tx_antennas` or `path_loss_db` lists more.
        signal: "estimated" or "true", as in `Channel`.
        path_loss_db: [..., K, L], with either axis full or 1. It weakens each link's estimate and
            error alike, after the noise is set.
        normalize: False leaves the entries CN(0, 1), so that users fade. `snr_db` and `k_factor`
            then refer to the mean of ‖Ĥ‖², and every draw has the same variances.

    Arrays for `snr_db`, `k_factor` and `correlation` are batch axes, broadcast against `draws`.
    """
    rx_counts, tx_counts, served_by, loss = checked_links(
        users, rx_antennas, tx_antennas, serving, path_loss_db
    )
    batch = () if draws is None else (checks.as_count("draws", draws),)
    rho = checks.as_complex("correlation", correlation)
    white = not checks.is_traced(rho) and rho.ndim == 0 and not np.any(np.asarray(rho))
    tx_corr, rx_corr = (
        None if white else _exponential(rho, max(counts))[..., None, None, :, :]
        for counts in (tx_counts, rx_counts)
    )

    # With a unit diagonal in the correlations, E‖E‖² is Nr·Nt times the error variance.
    entries = np.outer(rx_counts, tx_counts).astype(loss.dtype)
    noise_var = _noise_var(entries[range(len(served_by)), served_by], snr_db, batch)
    error_var = 1 / _checked_k_factor(k_factor, batch)[..., None, None]
    estimate = _draw_estimates(checks.as_key(key), rx_counts, tx_counts, batch, bool(normalize))
    if path_loss_db is not None:
        checks.common_batch(
            draws=batch, k_factor=error_var.shape[:-2], path_loss_db=loss.shape[:-2]
        )
        xp = host.namespace(estimate, loss)
        gain = 10 ** (-xp.asarray(loss) / 20)
        estimate, error_var = xp.asarray(estimate) * gain[..., None, None], error_var * gain**2
    layout: dict[str, Any] = {"rx_antennas": rx_counts, "tx_antennas": tx_counts, "signal": signal}
    return Channel(estimate, noise_var, error_var, tx_corr, rx_corr, serving=served_by, **layout)


def checked_links(
    users: Any, rx_antennas: Any, tx_antennas: Any, serving: Any, path_loss_db: Any
) -> tuple[padding.Counts, padding.Counts, padding.Counts, Any]:
    """Each side's antennas, each user's transmitter, and the loss [..., K or 1, L or 1] in dB."""
    users = checks.as_count("users", users)
    loss = checks.as_real("path_loss_db", 0 if path_loss_db is None else path_loss_db)
    transmitters = (
        users if serving is None else _count_transmitters(serving, users, tx_antennas, loss)
    )
    served_by = fields.checked_serving(serving, users, transmitters)
    rx_counts = padding.per_user("rx_antennas", rx_antennas, users)
    tx_counts = padding.per_user("tx_antennas", tx_antennas, transmitters, who="transmitter")
    checks.require("path_loss_db", loss, lambda x: x > -np.inf, "a number of decibels")
    loss = checks.with_two_axes("path_loss_db", loss, (users, transmitters), fields.LINK_AXES)
    return rx_counts, tx_counts, served_by, loss


def calibrate(
    channel: Channel, *, snr_db: ArrayLike | None = None, k_factor: ArrayLike | None = None
) -> Channel:
    """Set the variances so that every serving link has this SNR and every link this K factor.

    None keeps the channel's own variance. Arrays are batch axes. Both settings are relative to the
    estimate's power, so a draw whose estimate is zero gets NaN variances, and so NaN results.
    Unless the channel is traced, that gives a warning, or an error if no valid draw remains.
    """
    if snr_db is None and k_factor is None:
        return channel
    xp = host.namespace(channel)
    power = abs2(xp.asarray(channel.estimate)).sum((-2, -1))
    lacking = lacks_estimate(power, channel.serving, channel.signal)
    valid = ~lacking.any(-1) & ~xp.isnan(power).any((-2, -1))
    if not checks.is_traced(valid) and lacking.any():
        *draw, user = np.argwhere(lacking)[0].tolist()
        message = (
            f"{'k_factor' if snr_db is None else 'snr_db'} is relative to the estimate, which is "
            f"all zero for user {user}{f' in draw {draw}' if draw else ''}, counted from 0. "
            "Give noise_var and error_var instead."
        )
        if not valid.any():
            raise ValueError(message)
        count = np.count_nonzero(lacking.any(-1))
        warnings.warn(f"{count:,} of {valid.size:,} draws get NaN results: {message}", stacklevel=2)
    noise_var, error_var = channel.noise_var, channel.error_var
    if snr_db is not None:
        wanted = power[..., np.arange(channel.users), np.array(channel.serving)]
        noise_var = _noise_var(wanted, snr_db, channel.batch_shape)
    if k_factor is not None:
        ratio = _checked_k_factor(k_factor, channel.batch_shape)
        rx_trace = _trace(channel.rx_corr, padding.mask(channel.rx_antennas)[:, None])
        tx_trace = _trace(channel.tx_corr, padding.mask(channel.tx_antennas)[None, :])
        with np.errstate(divide="ignore", invalid="ignore"):  # the constructor names the fault
            error_var = power / (ratio[..., None, None] * rx_trace * tx_trace)
    return replace_in_valid_draws(channel, valid, noise_var=noise_var, error_var=error_var)


def lacks_estimate(power: Any, serving: padding.Counts, signal: str) -> Any:
    """[..., K]: the users for whom an SNR or a K factor means nothing, from ‖Ĥ‖² [..., K, L].

    With the estimated signal, a user whose estimate is zero simply has rate 0, so users are flagged
    only if the whole draw is zero. With the true signal, that user is still served through the
    error, and a ratio to a zero estimate cannot set the error's variance.
    """
    wanted = power[..., np.arange(len(serving)), np.array(serving)]
    return (wanted == 0) & (signal == "true" or (power == 0).all((-2, -1))[..., None])


def replace_in_valid_draws(channel: Channel, valid: Any, **arrays: Any) -> Channel:
    """`dataclasses.replace`, but the new arrays are NaN in the draws that are not `valid` [...].

    The constructor refuses NaN, so it checks the channel with zeros in those draws.
    """
    if not checks.is_traced(valid) and valid.all():
        return dataclasses.replace(channel, **arrays)
    xp = host.namespace(channel, valid, arrays)

    def filled(name: str, fill: float) -> Any:
        axes = {"estimate": 4, "noise_var": 1, "error_var": 2}[name]
        array = arrays.get(name, getattr(channel, name))
        return xp.where(valid.reshape(valid.shape + (1,) * axes), array, fill)

    # The estimate may already be NaN in those draws.
    result = dataclasses.replace(channel, **{n: filled(n, 0) for n in ("estimate", *arrays)})
    unchecked = {"estimate": channel.estimate} | {name: filled(name, np.nan) for name in arrays}
    return result._replace_unchecked(
        **{name: host.broadcast(x, getattr(result, name).shape) for name, x in unchecked.items()}
    )


def with_noise(channel: Channel, noise_var: Any) -> Channel:
    """The channel with other noise powers. They are already checked, and may add batch axes."""
    rank = len(channel.batch_shape)
    batch = np.broadcast_shapes(channel.batch_shape, noise_var.shape[:-1])
    if batch != channel.batch_shape:
        channel = jax.tree.map(lambda x: repeated.repeat(x, batch + x.shape[rank:]), channel)
    return channel._replace_unchecked(noise_var=host.broadcast(noise_var, (*batch, channel.users)))


def exponential_correlation(correlation: ArrayLike, antennas: int) -> Array:
    """[..., N, N], Hermitian, with ρ^(q − p) at (p, q) on and above the diagonal."""
    matrix = _exponential(checks.as_complex("correlation", correlation), antennas)
    return host.broadcast(matrix, matrix.shape)


def _exponential(rho: Any, antennas: int) -> Any:
    xp = host.namespace(rho)
    rho = xp.asarray(rho)
    limit = 1 + 4 * np.finfo(rho.dtype).eps  # a rounded exp(iθ) may lie just outside the circle
    checks.require("correlation", abs(rho), lambda x: x <= limit, "at most 1 in magnitude")
    powers = xp.stack([rho**lag for lag in range(antennas)], -1)
    lags = np.arange(antennas) - np.arange(antennas)[:, None]
    return xp.where(lags >= 0, powers[..., abs(lags)], powers[..., abs(lags)].conj())


def _count_transmitters(serving: Any, users: int, tx_antennas: Any, loss: Any) -> int:
    if isinstance(tx_antennas, list | tuple) or np.ndim(tx_antennas):
        return len(tx_antennas)
    listed = loss.shape[-1] if loss.ndim > 1 else 1
    return max(max(fields.checked_serving(serving, users, None)) + 1, listed)


def _noise_var(wanted: Any, snr_db: ArrayLike, batch: checks.Shape) -> Any:
    snr = checks.as_real("snr_db", snr_db)
    checks.require("snr_db", snr, lambda x: x > -np.inf, "a number of decibels")
    checks.common_batch(draws=batch, snr_db=snr.shape)
    return wanted * 10 ** (-host.namespace(snr).asarray(snr)[..., None] / 10)


def _checked_k_factor(k_factor: ArrayLike, batch: checks.Shape) -> Any:
    ratio = checks.as_real("k_factor", k_factor)
    checks.require("k_factor", ratio, lambda x: x > 0, "positive (a ratio, not in dB)")
    checks.common_batch(draws=batch, k_factor=ratio.shape)
    return host.namespace(ratio).asarray(ratio)


def _trace(correlation: Array | None, present: np.ndarray) -> Any:
    if correlation is None:
        return present.sum(-1, dtype=checks.real_dtype())
    diagonal = host.namespace(correlation).asarray(correlation).diagonal(0, -2, -1).real
    return (diagonal * present).sum(-1)


def _draw_estimates(
    key: Array,
    rx_counts: padding.Counts,
    tx_counts: padding.Counts,
    batch: checks.Shape,
    normalize: bool,
) -> Array:
    entries = padding.link_mask(rx_counts, tx_counts).size
    checks.require_memory("draws", math.prod(batch), 2 * checks.real_dtype().itemsize * entries)
    numbers = np.arange(batch[0], dtype=np.int32) if batch else np.array(-1, np.int32)
    return dispatch.run(
        _draw,
        {"numbers": dispatch.PerDraw(numbers, batch)},
        dispatch.Cost(entries * _SECONDS_PER_ENTRY, 1.0, max(1, 2**16 // entries)),
        shared={"key": key},
        static={"rx_counts": rx_counts, "tx_counts": tx_counts, "normalize": normalize},
        repeatable=True,
    )


def _draw(
    numbers: Array,
    key: Array,
    rx_counts: padding.Counts,
    tx_counts: padding.Counts,
    normalize: bool,
) -> Array:
    """The estimates from `fold_in(key, number)` for each number. For −1, `key` itself is used."""
    present = padding.link_mask(rx_counts, tx_counts)

    def draw(number: Array) -> Array:
        own_key = jnp.where(number < 0, key, jax.random.fold_in(key, number))
        links = jax.random.normal(own_key, present.shape, complex) * present
        if not normalize:
            return links
        power = abs2(links).sum((-2, -1), keepdims=True)
        return links * jnp.sqrt(present.sum((-2, -1), keepdims=True) / power)

    return jax.vmap(draw)(numbers)
