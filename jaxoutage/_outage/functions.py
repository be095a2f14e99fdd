"""The public outage functions, with batch axes first."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.dispatch import Cost
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes, leaked_share
from jaxoutage._outage.forms import sinr_terms
from jaxoutage.quadform._core import Method

# Channel entries in one block of draws.
_BLOCK_ENTRIES = 80_000


def outage_probability(
    channel: Channel,
    beams: Beams,
    rate: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    progress: bool = True,
) -> Array:
    """Pr{log₂(1 + SINR) < rate} for every stream, over the channel's errors.

    The SINR's denominator holds the noise and every other stream, through the true channel. With
    `signal="estimated"` its numerator is |uᴴ Ĥ v|², and the stream's own error term |uᴴ E v|²
    joins the denominator. With `signal="true"` the numerator is |uᴴ H v|².

    Args:
        channel: the estimates and their error statistics, with batch axes `...`.
        beams: [..., K, Nt, d] and [..., K, Nr, d].
        rate: in bit/s/Hz; one value, or [..., K, d] with either axis full or 1.
        method: "auto", "series" or "contour", as in `quadform.sf`.
        terms: how many terms of the series are summed at each pole.
        progress: show a bar if the call takes more than two seconds.

    Returns:
        [..., K, d].
    """
    static = {"method": Method.checked(method, terms), "log": False}
    return evaluate(_outage, channel, beams, {"rate": rate}, static, progress)


def log_outage_probability(
    channel: Channel,
    beams: Beams,
    rate: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    progress: bool = True,
) -> Array:
    """The natural log of `outage_probability`, [..., K, d], accurate where that underflows."""
    static = {"method": Method.checked(method, terms), "log": True}
    return evaluate(_outage, channel, beams, {"rate": rate}, static, progress)


def outage_rate(
    channel: Channel,
    beams: Beams,
    eps: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    progress: bool = True,
) -> Array:
    """Each stream's largest rate with outage at most `eps`, [..., K, d], in bit/s/Hz.

    `eps` lies in (0, 1): one value, or [..., K, d] with either axis full or 1. The model and the
    other arguments are as in `outage_probability`.
    """
    static = {"method": Method.checked(method, terms)}
    return evaluate(_rate, channel, beams, {"eps": eps}, static, progress, tails=3)


def chernoff_bound(
    channel: Channel, beams: Beams, rate: ArrayLike, *, progress: bool = True
) -> Array:
    """An upper bound on `outage_probability`, [..., K, d]: min over s ≥ 0 of E exp(s Z).

    For SINR = S / D, Z is D − S / (2^rate − 1), so the stream fails if Z > 0.
    """
    return evaluate(_chernoff, channel, beams, {"rate": rate}, {}, progress, tails=0.5)


def leakage(channel: Channel, beams: Beams) -> Array:
    """The fraction of the receive beams' output power that is meant for other users, [...].

    Users of the same transmitter count too. It uses the estimates alone, and is 0 for aligned or
    zero-forcing beams. Receive beams count at unit norm.
    """
    return evaluate(leaked_share, channel, beams, {}, {}, progress=False, tails=0)


def evaluate(
    kernel: Callable[..., Any],
    channel: Channel,
    beams: Beams,
    per_stream: dict[str, Any],
    static: dict[str, Any],
    progress: bool,
    tails: float = 1,
) -> Any:
    """Check the arguments and run `kernel`. `tails` is its cost, in tail probabilities a stream."""
    require_match(channel, beams)
    count = beams.tx.shape[-1]
    layout = Layout.of(channel, (count,) * channel.users)
    arguments = {
        name: pipeline.per_stream(name, value, channel.users, count)
        for name, value in per_stream.items()
    }
    cost = Cost(draw_seconds(layout, tails), 0.7 + 1.5 * tails, layout.lanes_within(_BLOCK_ENTRIES))
    label = "Outage" if progress else None
    return pipeline.run(kernel, channel, layout, beams, arguments, cost, static=static, label=label)


def draw_seconds(layout: Layout, tails: float) -> float:
    """Roughly the seconds that one core needs for a draw's forms and `tails` tails of each."""
    users, count, transmitters, block, _ = layout.own.shape
    heavy = 3 if layout.signal == "true" else 1
    forms = 3e-9 * layout.channel_entries * block + (3e-7 * users * block**2 if block > 2 else 0)
    return forms + tails * heavy * users * count * (1 + transmitters * block) * 3e-7


def _outage(
    channel: LaneChannel, beams: LaneBeams, rate: Array, method: Method, log: bool
) -> Array:
    value = exact.log_outage(sinr_terms(Amplitudes.of(channel, beams)), rate, method)
    return value if log else jnp.exp(value)


def _rate(channel: LaneChannel, beams: LaneBeams, eps: Array, method: Method) -> Array:
    return exact.rates(sinr_terms(Amplitudes.of(channel, beams)), eps, method)


def _chernoff(channel: LaneChannel, beams: LaneBeams, rate: Array) -> Array:
    return jnp.exp(exact.log_chernoff_bound(sinr_terms(Amplitudes.of(channel, beams)), rate))
