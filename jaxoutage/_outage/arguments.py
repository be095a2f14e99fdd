"""Checks of per-stream arguments, and the way from public arguments to lanes and back."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxoutage._model.beams import Beams, require_match, screen_beams
from jaxoutage._model.channel import Channel, screen_channel
from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import from_lanes, to_lanes
from jaxoutage._outage.links import Links, Vectors


def _is_outage_target(eps: Any) -> Any:
    return (eps > 0) & (eps < 1)


_RULES = {
    "rate": (checks.is_nonnegative, "finite and not negative (in bit/s/Hz)"),
    "eps": (_is_outage_target, "a probability strictly between 0 and 1"),
    "weights": (checks.is_nonnegative, "finite and not negative"),
}


def per_stream(name: str, value: Any, users: int, streams: int) -> Any:
    """The argument "rate", "eps" or "weights" as an array [..., K or 1, d or 1]."""
    array = checks.as_real(name, value)
    checks.require(name, array, *_RULES[name])
    return checks.with_two_axes(name, array, (users, streams), ("user", "stream"))


def checked(channel: Channel, beams: Beams, name: str, value: Any) -> Any:
    """Check that channel, beams and one per-stream argument fit together, and return the last."""
    batch = require_match(channel, beams)
    array = per_stream(name, value, channel.users, beams.tx.shape[-1])
    checks.common_batch(**{"channel and beams": batch, name: array.shape[:-2]})
    return array


def screen(name: str, value: Array) -> tuple[Array, Array]:
    """A per-stream argument with its invalid draws made harmless, and the mask of valid ones."""
    valid = _RULES[name][0](value).all((-2, -1))
    return jnp.where(valid[..., None, None], value, 0.5), valid


def screen_all(
    channel: Channel, beams: Beams, name: str, value: Array
) -> tuple[Channel, Beams, Array, Array]:
    """All three screened, and the mask of the draws in which all are valid."""
    channel, channel_valid = screen_channel(channel)
    beams, beams_valid = screen_beams(channel, beams)
    value, value_valid = screen(name, value)
    return channel, beams, value, channel_valid & beams_valid & value_valid


def on_lanes(
    function: Callable[[Links, Vectors, Array], Array],
    channel: Channel,
    beams: Beams,
    name: str,
    value: Array,
) -> Array:
    """`function` of the arguments in batch-last layout, with NaN for every invalid draw."""
    channel, beams, value, valid = screen_all(channel, beams, name, value)
    batch = valid.shape
    value = jnp.broadcast_to(value, (*batch, channel.users, beams.tx.shape[-1]))
    result = function(Links.of(channel, batch), Vectors.of(beams, batch), to_lanes(value, batch, 2))
    return checks.nan_unless(valid, from_lanes(result, batch))
