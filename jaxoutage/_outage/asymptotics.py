"""How fast outage falls: Theorems 2 and 3 of Park, Sung, Kim and Poor.

Both theorems are Chernoff's bound at one fixed s,

    log outage ≤ log E e^(s Q) − s τ,    τ = signal / (2^rate − 1) − noise,

where Q is the stream's form. The bound is read as a function of the error variance, of the signal,
or of the rate.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import padding
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel, require_channel
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._numerics.lanes import abs2, largest, total
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import SinrTerms, estimated_terms
from jaxoutage._outage.functions import evaluate


class Decay(NamedTuple):
    """The constants of three upper bounds on the natural log of outage. All are [..., K, d].

        better estimates:  csi_log_factor − csi_exponent / t, with every `error_var` times t
        stronger signal:   log_factor − snr_exponent · effective_snr
        lower rate:        log_factor − rate_exponent / (2^rate − 1)

    Each holds for any value of its variable, with the beams and all else fixed. The second applies
    to a stronger signal, and not to less noise: that lowers `snr_exponent` as much as it raises
    `effective_snr`, so the outage has a floor.
    """

    rate_limit: Array
    """Theorem 2's R̄ in bit/s/Hz, below which `csi_exponent` is positive."""
    csi_exponent: Array
    """c₂ / σ_h², at the channel's own error variances."""
    csi_log_factor: Array
    """−c₁."""
    effective_snr: Array
    """|uᴴ Ĥ v|² over the noise power at the receive beam's output, as a ratio."""
    snr_exponent: Array
    """c₄."""
    rate_exponent: Array
    """Theorem 3's c₇."""
    log_factor: Array
    """log c₃, which is also Theorem 3's log c₆."""


def outage_decay(channel: Channel, beams: Beams, rate: ArrayLike) -> Decay:
    """The paper's guarantees on how outage falls with better estimates, more signal or less rate.

    They are bounds, not the true slopes. With aligned beams and white errors outage falls Nr·Nt
    times faster, and it vanishes at every rate below the nominal one, which can exceed
    `rate_limit`. For a number at one operating point, use `outage_probability`.

    The paper takes s = 1 / E‖E‖². Here that extends to any channel and beams: E‖E‖² is weighted by
    the transmitter's power, and the largest over the receiver's links is taken, so derivatives
    have a kink where links tie. If E e^(s Q) has a pole there, as with single antennas, s is
    halved. If every link is known, any s serves, and we take 1 over the power received.

    Args:
        channel: the estimates and their error statistics, with batch axes `...`.
        beams: [..., K, Nt, d] and [..., K, Nr, d].
        rate: in bit/s/Hz; one value, or [..., K, d] with either axis full or 1. Only
            `csi_exponent` and `snr_exponent` depend on it, and both are infinite at 0.

    Returns:
        A `Decay`, whose fields are [..., K, d].
    """
    require_channel(channel)
    if channel.signal == "true":
        raise ValueError(
            "outage_decay needs signal='estimated': the paper's theorems rest on a signal that is "
            "known, and the true one fades with the error. Use chernoff_bound or "
            "log_outage_probability, or dataclasses.replace(channel, signal='estimated')."
        )
    return evaluate(_decay, channel, beams, {"rate": rate}, {}, progress=False, tails=0)


def _decay(channel: LaneChannel, beams: LaneBeams, rate: Array) -> Decay:
    terms = estimated_terms(Amplitudes.of(channel, beams))
    return _constants(terms, _tilt(terms, _error_power(channel, beams)), rate)


def _constants(terms: SinrTerms, s: Array, rate: Array) -> Decay:
    signal, noise, (weights, powers) = terms.signal, terms.noise, terms.form
    spread = -total(jnp.log1p(-s * weights))
    interference = total(powers / (1 - s * weights))
    sending = rate > 0
    rate = jnp.where(sending, rate, 1)
    margin = exact.threshold(signal, noise, rate) - interference
    noise_share = exact.threshold(noise, jnp.zeros_like(noise), rate)  # noise / (2^rate − 1)
    return Decay(
        rate_limit=jnp.log1p(_ratio(signal, interference + noise)) / math.log(2),
        csi_exponent=jnp.where(sending, s * margin, jnp.inf),
        csi_log_factor=spread,
        effective_snr=_ratio(signal, noise),
        snr_exponent=jnp.where(sending, s * noise_share, jnp.inf),
        rate_exponent=s * signal,
        log_factor=spread + s * (interference + noise),
    )


def _tilt(terms: SinrTerms, error_power: Array) -> Array:
    """Chernoff's parameter s, [k, m, B], which must stay below 1 / (the form's largest weight)."""
    near_one = 1 - math.sqrt(jnp.finfo(error_power.dtype).eps)
    at_pole = largest(terms.form.weights) > near_one * error_power
    received = terms.signal + terms.noise + total(terms.form.powers)
    power = jnp.where(error_power > 0, jnp.where(at_pole, 2 * error_power, error_power), received)
    return 1 / jnp.where(power > 0, power, 1)


def _error_power(channel: LaneChannel, beams: LaneBeams) -> Array:
    """‖u‖² max_l E‖E_kl‖² ‖V_l‖², [k, m, B]. No weight of the stream's form exceeds it."""
    layout = channel.layout
    rx_trace = _trace(channel.rx_corr, padding.mask(layout.rx_antennas)[:, None])
    tx_trace = _trace(channel.tx_corr, padding.mask(layout.tx_antennas)[None, :])
    sent = total(layout.by_transmitter(total(abs2(beams.tx), 2)), 1)
    worst = (channel.error * rx_trace * tx_trace * sent).max(1)
    return total(abs2(beams.rx), 2) * worst[:, None]


def _trace(correlation: Array | None, present: np.ndarray) -> Array:
    """The traces [k, l, B] of matrices [k, l, N, N, B], over the antennas `present` [k, l, N]."""
    diagonal = 1 if correlation is None else correlation.diagonal(0, 2, 3).real
    return jnp.sum(diagonal * present[:, :, None], -1)


def _ratio(signal: Array, disturbance: Array) -> Array:
    """signal / disturbance, where 0 / 0 is 0. Neither zero puts NaN into a gradient."""
    undisturbed = jnp.where(signal > 0, jnp.inf, 0)
    return jnp.where(
        disturbance > 0, signal / jnp.where(disturbance > 0, disturbance, 1), undisturbed
    )
