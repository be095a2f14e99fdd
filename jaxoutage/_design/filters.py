"""Mean covariances and MMSE filters at either end of the links, with the errors counted as noise.

The transmitters' side is the receivers' side of the `reciprocal` channel. R in a shape is the
number of receivers of the channel given, so K or L.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._numerics.lanes import abs2, inner, largest, stored, total
from jaxoutage._numerics.linalg import eigh, inverse_root, solve
from jaxoutage._numerics.smoothness import in_range
from jaxoutage._optimize.spheres import normalize
from jaxoutage._outage.amplitudes import arrivals, correlate, gains


def covariance(channel: LaneChannel, sent: Array) -> Array:
    """Σ_l (Ĥ V Vᴴ Ĥᴴ + σ² tr(Vᴴ Σt V) Σr) + noise · I at each receiver, [K, Nr, Nr, B].

    `sent` is by transmitter, [L, n, Nt, B].
    """
    received = lax.collapse(arrivals(channel.estimate, sent), 1, 3)
    nominal = inner(received[:, :, :, None], received.conj()[:, :, None], 1)
    return nominal + _noise_and_errors(channel, sent)


def inverse_covariance_root(channel: LaneChannel, sent: Array) -> Array:
    """F [R, N, N, B] such that F Fᴴ is the inverse of `covariance`.

    It takes in one stream at a time, as a square-root Kalman filter does. Forming the covariance
    would square the condition number, and lose the nulls between nearly parallel users.
    """
    rest = _noise_and_errors(channel, sent)
    identity = np.eye(rest.shape[1])[..., None]
    if channel.rx_corr is None:
        root = lax.rsqrt(in_range(rest[:, :1, :1].real)) * identity + 0j
    else:
        loading = in_range(4 * jnp.finfo(rest.dtype).eps * trace(rest))[:, None, None]
        root = jnp.moveaxis(inverse_root(jnp.moveaxis(rest + loading * identity, 0, 2)), 2, 0)

    def include(root: Array, arrival: Array) -> tuple[Array, None]:
        whitened = inner(root.conj(), arrival[:, :, None], 1)
        length = jnp.sqrt(1 + total(abs2(whitened), 1))[:, None]
        column = inner(root, whitened[:, None], 2) * (1 / length / (1 + length))
        return root - column[:, :, None] * whitened.conj()[:, None], None

    received = lax.collapse(arrivals(channel.estimate, sent), 1, 3)
    return lax.scan(include, root, received.swapaxes(0, 1))[0]


def times_square(root: Array, vectors: Array) -> Array:
    """F Fᴴ x, for F [R, N, N, B] and x [R, n, N, B]."""
    whitened = inner(root.conj()[:, None], vectors[:, :, :, None], 2)
    return inner(root[:, None], whitened[:, :, None], 3)


def mean_disturbance(
    channel: LaneChannel, beams: LaneBeams, own_error: bool = False
) -> tuple[Array, Array]:
    """The mean power with which stream (l, j) disturbs stream (k, m), and each one's wanted gain.

    The shapes are [k, m, l, j, B] and [k, m, B]. The part of a stream's own signal that arrives
    through the channel error counts as interference if `signal` is "estimated" or `own_error` is
    set.
    """
    layout, nominal, rx = channel.layout, abs2(gains(channel, beams)), beams.rx[:, None]
    sent = layout.by_transmitter(beams.tx)[None]
    tx_gain = inner(sent.conj(), correlate(channel.tx_corr, sent), 3).real
    rx_gain = inner(rx.conj(), correlate(channel.rx_corr, rx), 3).real.swapaxes(1, 2)
    errors = abs((rx_gain * channel.error[:, None])[:, :, :, None] * tx_gain[:, None])
    own = errors if own_error or layout.signal == "estimated" else 0
    wanted = jnp.where(layout.own, nominal, 0).sum((2, 3))
    return jnp.where(layout.own, own, nominal + errors), wanted


def amplified(channel: LaneChannel, gain: Array) -> LaneChannel:
    """The channel with all that each receiver hears, noise too, times a power gain [K, B]."""
    return channel._replace(
        estimate=channel.estimate * jnp.sqrt(gain)[:, None, None, None],
        noise=channel.noise * gain,
        error=channel.error * gain[:, None],
    )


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
    # Diagonal loading at the level of rounding keeps a noiseless covariance invertible.
    covariances = lax.optimization_barrier(covariances)
    power = trace(covariances)
    loading = jnp.where(power > 0, 4 * jnp.finfo(power.dtype).eps * power, 1)
    covariances += loading[:, None, None] * np.eye(wanted.shape[2])[..., None]
    return solve(jnp.moveaxis(covariances, 0, 2), wanted.swapaxes(0, 2)).swapaxes(0, 2)


def serving_gain(channel: LaneChannel) -> Array:
    """The mean power of an entry of each serving link's estimate, [K, B]."""
    return abs2(channel.layout.serving_links(channel.estimate)).mean((1, 2))


def mean_gain(channel: LaneChannel) -> Array:
    """E ‖H‖² of each serving link, [K, B], or 1 for a dead link."""
    layout = channel.layout
    entries = max(layout.rx_antennas) * max(layout.tx_antennas)
    gain = entries * (serving_gain(channel) + layout.serving_links(channel.error))
    return jnp.where(gain > 0, gain, 1)


def solve_gram(rows: Array, loading: Array | float, right: Array) -> Array:
    """(G Gᴴ + diag(loading))⁻¹ right, for the rows [n, L, Nt, B] of G and `right` [n, m, L, B]."""
    gram = inner(rows[:, None], rows.conj()[None], 3)
    return solve(gram + np.eye(len(rows))[..., None, None] * loading, right)


def without_errors(channel: LaneChannel) -> LaneChannel:
    return channel._replace(error=jnp.zeros_like(channel.error), tx_corr=None, rx_corr=None)


def trace(matrices: Array) -> Array:
    """The traces [R, B] of Hermitian matrices [R, N, N, B]."""
    return total(total(matrices.real * np.eye(matrices.shape[1])[..., None], 1), 1)


def eigenvectors(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues [R, N, B] and eigenvectors [R, N, entry, B] of [R, N, N, B]."""
    values, vectors = eigh(jnp.moveaxis(matrices, 0, 2))
    return values.swapaxes(0, 1), vectors.swapaxes(0, 2)


def unit_or(fallback: Array, beams: Array) -> Array:
    """The beams at unit norm, with `fallback` for any that is zero, as over a dead link."""
    beams = stored(beams)
    size = largest(jnp.maximum(abs(beams.real), abs(beams.imag)), 2)[:, :, None]
    usable = size > jnp.finfo(size.dtype).tiny * 1e3
    unit = normalize(beams * lax.stop_gradient(1 / jnp.where(usable, size, 1)))
    return jnp.where(usable, unit, fallback)


def is_still(before: Array, after: Array) -> Array:
    """Whether the last iteration moved the beams by less than a part in 10,000."""
    return abs2(after - before).sum((0, 1, 2)) <= 1e-8 * abs2(after).sum((0, 1, 2))


def _noise_and_errors(channel: LaneChannel, sent: Array) -> Array:
    """The part of `covariance` that does not come through the estimates."""
    spread = inner(sent.conj()[None], correlate(channel.tx_corr, sent[None]), (2, 3)).real
    spread *= channel.error
    identity = np.eye(channel.estimate.shape[2])[..., None]
    if channel.rx_corr is None:
        return (total(spread, 1) + channel.noise)[:, None, None] * identity
    errors = inner(spread[:, :, None, None], channel.rx_corr, 1)
    return errors + channel.noise[:, None, None] * identity
