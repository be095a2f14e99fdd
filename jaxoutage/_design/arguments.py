"""Checks of the arguments that the designs share, and their way into lanes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._design.layout import Layout
from jaxoutage._model.beams import Beams, require_match, screen_beams
from jaxoutage._model.channel import Channel, screen_channel
from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import to_lanes
from jaxoutage._outage.links import Links, Vectors

# Draws are designed in blocks of about this many channel entries, which bounds the memory.
BLOCK_ENTRIES = 40_000


def checked_layout(channel: Channel, streams: Any, init: Beams | None) -> Layout:
    layout = Layout.checked(channel, streams)
    if init is not None:
        require_match(channel, init, "init")
        if init.tx.shape[-1] != max(layout.streams):
            raise ValueError(
                f"init has {init.tx.shape[-1]} streams for each user, but streams is {streams}. "
                f"Pass streams={init.tx.shape[-1]}, or beams to match."
            )
    return layout


def checked_key(key: Any) -> Array:
    return jax.random.key(0) if key is None else checks.as_key(key)


def checked_budget(layout: Layout, power_control: Any, power: Any) -> Any:
    """Each transmitter's budget [..., K or 1], or None for unit-norm beams."""
    if not power_control:
        if power is not None:
            raise ValueError("power is a budget for power control: also pass power_control=True.")
        return None
    budget = checks.as_real("power", layout.streams if power is None else power)
    if budget.ndim and budget.shape[-1] not in (1, len(layout.streams)):
        raise ValueError(
            f"power has shape {budget.shape}, but its last axis must be the {len(layout.streams)} "
            "transmitters, or 1. Pass power[:, None] for one value per draw."
        )
    checks.require("power", budget, checks.is_nonnegative, "finite and not negative")
    return budget if budget.ndim else budget[None]


def require_common_batch(
    channel: Channel, init: Beams | None, budget: Any, **per_stream: Any
) -> None:
    checks.common_batch(
        channel=channel.batch_shape,
        init=() if init is None else init.batch_shape,
        power=() if budget is None else budget.shape[:-1],
        **{name: value.shape[:-2] for name, value in per_stream.items()},
    )


def screened_lanes(
    channel: Channel, init: Beams | None, budget: Array | None, layout: Layout, valid: Any = True
) -> tuple[Array, Links, Vectors | None, Array | None]:
    """The mask [...] of valid draws, and the arguments in lanes with the other draws harmless."""
    channel, good = screen_channel(channel)
    valid &= good
    if init is not None:
        init, good = screen_beams(channel, init)
        valid &= good
    if budget is not None:
        good = checks.is_nonnegative(budget).all(-1)
        budget, valid = jnp.where(good[..., None], budget, 1), valid & good
        budget = to_lanes(jnp.broadcast_to(budget, (*good.shape, channel.users)), valid.shape, 1)
    start = None if init is None else layout.masked(Vectors.of(init, valid.shape))
    return valid, Links.of(channel, valid.shape), start, budget
