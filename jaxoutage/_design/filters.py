"""Mean covariances and MMSE filters at either end of the links. Errors count as noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._model.lanes import LaneChannel
from jaxoutage._numerics.lanes import abs2, inner, largest, stored, total
from jaxoutage._numerics.linalg import eigh, solve
from jaxoutage._optimize.spheres import normalize
from jaxoutage._outage.amplitudes import arrivals, correlate


def covariance(channel: LaneChannel, sent: Array) -> Array:
    """Σ_l (Ĥ V Vᴴ Ĥᴴ + σ² tr(Vᴴ Σt V) Σr) + noise · I at each receiver, [K, Nr, Nr, B].

    `sent` is by transmitter, [L, n, Nt, B].
    """
    received = lax.collapse(arrivals(channel.estimate, sent), 1, 3)
    nominal = inner(received[:, :, :, None], received.conj()[:, :, None], 1)
    spread = inner(sent.conj()[None], correlate(channel.tx_corr, sent[None]), (2, 3)).real
    spread *= channel.error
    identity = np.eye(received.shape[2])[..., None]
    if channel.rx_corr is None:
        return nominal + (total(spread, 1) + channel.noise)[:, None, None] * identity
    errors = inner(spread[:, :, None, None], channel.rx_corr, 1)
    return nominal + errors + channel.noise[:, None, None] * identity


def reciprocal(channel: LaneChannel, noise: Array | float) -> LaneChannel:
    """The two ends exchanged, so that each link is Hᴴ, with `noise` at every transmitter."""
    estimate, error, tx_corr, rx_corr = jax.tree.map(
        lambda x: x.swapaxes(0, 1),
        (channel.estimate, channel.error, channel.rx_corr, channel.tx_corr),
    )
    noise = jnp.broadcast_to(noise, error[:, 0].shape)
    return LaneChannel(
        estimate.swapaxes(2, 3).conj(), noise, error, tx_corr, rx_corr, channel.layout
    )


def wanted_at_users(channel: LaneChannel, tx: Array) -> Array:
    """Ĥ v over each serving link, [K, d, Nr, B]."""
    return inner(channel.layout.serving_links(channel.estimate)[:, None], tx[:, :, None], 3)


def wanted_at_transmitters(channel: LaneChannel, rx: Array) -> Array:
    """Ĥᴴ u over each serving link, by transmitter, [L, n, Nt, B]."""
    links = channel.layout.serving_links(channel.estimate).conj()
    return channel.layout.by_transmitter(inner(links[:, None], rx[:, :, :, None], 2))


def receive_filters(channel: LaneChannel, tx: Array) -> Array:
    """The filters of least mean squared error, [K, d, Nr, B]."""
    sent = channel.layout.by_transmitter(tx)
    return mmse(covariance(channel, sent), wanted_at_users(channel, tx))


def mmse(covariances: Array, wanted: Array) -> Array:
    """R⁻¹ h, for covariances [R, N, N, B] and signatures [R, n, N, B]."""
    # A rounding's worth on the diagonal keeps a noiseless covariance invertible.
    covariances = lax.optimization_barrier(covariances)
    power = trace(covariances)
    loading = jnp.where(power > 0, 4 * jnp.finfo(power.dtype).eps * power, 1)
    covariances += loading[:, None, None] * np.eye(wanted.shape[2])[..., None]
    return solve(jnp.moveaxis(covariances, 0, 2), wanted.swapaxes(0, 2)).swapaxes(0, 2)


def serving_gain(channel: LaneChannel) -> Array:
    """The mean power of an entry of each serving link's estimate, [K, B]."""
    return abs2(channel.layout.serving_links(channel.estimate)).mean((1, 2))


def without_errors(channel: LaneChannel) -> LaneChannel:
    return channel._replace(error=jnp.zeros_like(channel.error), tx_corr=None, rx_corr=None)


def trace(matrices: Array) -> Array:
    """Of [R, N, N, B]."""
    return total(total(matrices.real * np.eye(matrices.shape[1])[..., None], 1), 1)


def eigenvectors(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues [R, N, B] and eigenvectors [R, N, entry, B] of [R, N, N, B]."""
    values, vectors = eigh(jnp.moveaxis(matrices, 0, 2))
    return values.swapaxes(0, 1), vectors.swapaxes(0, 2)


def unit_or(fallback: Array, beams: Array) -> Array:
    """Unit beams. One that is zero, as over a dead link, stays where it was."""
    beams = stored(beams)
    size = largest(jnp.maximum(abs(beams.real), abs(beams.imag)), 2)[:, :, None]
    usable = size > jnp.finfo(size.dtype).tiny * 1e3
    unit = normalize(beams * lax.stop_gradient(1 / jnp.where(usable, size, 1)))
    return jnp.where(usable, unit, fallback)


def is_still(before: Array, after: Array) -> Array:
    """Whether the last iteration moved the beams by less than a part in 10,000."""
    return abs2(after - before).sum((0, 1, 2)) <= 1e-8 * abs2(after).sum((0, 1, 2))
