"""The public outage functions, with batch axes first."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel
from jaxoutage._numerics.lanes import abs2, total
from jaxoutage._outage import arguments, exact
from jaxoutage._outage.links import Links, Vectors, gains, streams
from jaxoutage.quadform._tails import Method


def outage_probability(
    channel: Channel, beams: Beams, rate: ArrayLike, *, method: str = "auto", terms: int = 40
) -> Array:
    """Pr{log₂(1 + SINR) < rate} for every stream, over the channel's errors.

    The SINR's numerator is |uᴴ Ĥ v|², from the estimate alone. Its denominator holds the noise,
    every other stream through the true channel, and the stream's own passage through the error.

    Args:
        channel: the estimates and their error statistics, with batch axes `...`.
        beams: [..., K, Nt, d] and [..., K, Nr, d].
        rate: in bit/s/Hz; one value, or [..., K, d] with either axis full or 1.
        method: "auto", "series" or "contour", as in `quadform.sf`.
        terms: how many terms of the series are summed at each pole.

    Returns:
        [..., K, d].
    """
    rate = arguments.checked(channel, beams, "rate", rate)
    return _outage(channel, beams, rate, Method.checked(method, terms), log=False)


def log_outage_probability(
    channel: Channel, beams: Beams, rate: ArrayLike, *, method: str = "auto", terms: int = 40
) -> Array:
    """The natural log of `outage_probability`, [..., K, d], accurate where that underflows."""
    rate = arguments.checked(channel, beams, "rate", rate)
    return _outage(channel, beams, rate, Method.checked(method, terms), log=True)


def outage_rate(
    channel: Channel, beams: Beams, eps: ArrayLike, *, method: str = "auto", terms: int = 40
) -> Array:
    """Each stream's largest rate with outage at most `eps`, [..., K, d], in bit/s/Hz.

    `eps` lies in (0, 1): one value, or [..., K, d] with either axis full or 1. The model and the
    other arguments are as in `outage_probability`.
    """
    eps = arguments.checked(channel, beams, "eps", eps)
    return _rate(channel, beams, eps, Method.checked(method, terms))


def chernoff_bound(channel: Channel, beams: Beams, rate: ArrayLike) -> Array:
    """An upper bound on `outage_probability`, [..., K, d]: min over s ≥ 0 of E exp(s (Q − τ)).

    Q is the stream's interference and error power, and τ the most of it that `rate` can bear.
    """
    return _chernoff(channel, beams, arguments.checked(channel, beams, "rate", rate))


def leakage(channel: Channel, beams: Beams) -> Array:
    """The share of all power behind the receive beams that comes from other users, [...].

    It uses the estimates alone, and is 0 for aligned beams. Receive beams count at unit norm.
    """
    require_match(channel, beams)
    return _leakage(channel, beams)


def leaked_share(links: Links, vectors: Vectors) -> Array:
    """`leakage` in batch-last layout."""
    norm = total(abs2(vectors.rx), 2)
    power = total(abs2(gains(links, vectors)), 3) / jnp.where(norm > 0, norm, 1)[:, :, None]
    power = total(power, 1)
    leaked = total(total(power * (1 - np.eye(len(power)))[..., None]))
    received = total(total(power))
    return leaked / jnp.where(received > 0, received, 1)


@partial(jax.jit, static_argnames=("method", "log"))
def _outage(channel: Channel, beams: Beams, rate: Array, method: Method, log: bool) -> Array:
    def outage(links: Links, vectors: Vectors, rate: Array) -> Array:
        value = exact.log_outage(streams(links, vectors), rate, method)
        return value if log else jnp.exp(value)

    return arguments.on_lanes(outage, channel, beams, "rate", rate)


@partial(jax.jit, static_argnames="method")
def _rate(channel: Channel, beams: Beams, eps: Array, method: Method) -> Array:
    def rates(links: Links, vectors: Vectors, eps: Array) -> Array:
        return exact.rates(streams(links, vectors), eps, method)

    return arguments.on_lanes(rates, channel, beams, "eps", eps)


@jax.jit
def _chernoff(channel: Channel, beams: Beams, rate: Array) -> Array:
    def bound(links: Links, vectors: Vectors, rate: Array) -> Array:
        return jnp.exp(exact.log_chernoff_bound(streams(links, vectors), rate))

    return arguments.on_lanes(bound, channel, beams, "rate", rate)


@jax.jit
def _leakage(channel: Channel, beams: Beams) -> Array:
    def share(links: Links, vectors: Vectors, _: Array) -> Array:
        return leaked_share(links, vectors)

    return arguments.on_lanes(share, channel, beams, "rate", jnp.zeros((1, 1)))
