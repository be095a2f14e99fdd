"""The one way from a public function's arguments to a kernel, and back.

The arguments are checked, and the dispatch hands over a flat batch of draws. Invalid draws are then
replaced by harmless ones, the draws become the last axis, and the kernel runs. At the end the draws
become the first axis again, and the invalid ones become NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._model import fields
from jaxoutage._model.beams import Beams, screen_beams
from jaxoutage._model.channel import Channel, screen_channel
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import checks, dispatch, host


class _Argument(NamedTuple):
    """A number that may differ from draw to draw, and for each stream or transmitter."""

    holds: Callable[[Any], Any]
    rule: str
    axes: int  # 2 for [K, d], or 1 for [L]


ARGUMENTS = {
    "rate": _Argument(checks.is_nonnegative, "finite and not negative (in bit/s/Hz)", 2),
    "eps": _Argument(lambda p: (p > 0) & (p < 1), "a probability strictly between 0 and 1", 2),
    "weights": _Argument(checks.is_nonnegative, "finite and not negative", 2),
    "budget": _Argument(checks.is_nonnegative, "finite and not negative", 1),
    "cap": _Argument(lambda power: power >= 0, "not negative (infinity is no cap)", 1),
}
_PUBLIC_NAMES = {"budget": "power", "cap": "power"}


def per_stream(name: str, value: Any, users: int, streams: int) -> Any:
    """The argument "rate", "eps" or "weights" as an array [..., K or 1, d or 1]."""
    array = checks.as_real(name, value)
    checks.require(name, array, *ARGUMENTS[name][:2])
    return checks.with_two_axes(name, _on_host(array), (users, streams), ("user", "stream"))


def per_transmitter(name: str, value: Any, transmitters: int) -> Any:
    """The argument `power`, as a "budget" or a "cap", as an array [..., L or 1]."""
    array = checks.as_real("power", value)
    fields.require_last_axis("power", array, transmitters, "transmitter")
    checks.require("power", array, *ARGUMENTS[name][:2])
    return array if array.ndim else _on_host(array)[None]


def run(
    kernel: Callable[..., Any],
    channel: Channel,
    layout: Layout,
    beams: Beams | None,
    arguments: dict[str, Any],
    cost: dispatch.Cost,
    *,
    shared: dict[str, Any] | None = None,
    static: dict[str, Any] | None = None,
    label: str | None = None,
    beams_name: str = "beams",
) -> Any:
    """`kernel(channel, beams, **arguments, **shared, **static)` on lanes, with NaN where invalid.

    Args:
        kernel: takes a `LaneChannel`, `LaneBeams` or None, and each argument as [K, d, B] or
            [L, B]. It returns a pytree of batch-last arrays.
        channel: with any batch axes, which broadcast with those of `beams` and `arguments`.
        layout: of the channel and its streams.
        beams: already matched to the channel.
        arguments: the results of `per_stream` and `per_transmitter`, by name. None is left out.
        cost: see `dispatch.run`, also for `shared`, `static` and `label`.
        beams_name: what the caller's messages call `beams`.
    """
    per_draw = {"channel": dispatch.PerDraw(channel, channel.batch_shape)}
    if beams is not None:
        per_draw["beams"] = dispatch.PerDraw(beams, beams.batch_shape)
    for name, value in arguments.items():
        if value is not None:
            per_draw[name] = _spread(value, layout, ARGUMENTS[name].axes)
    names = {**_PUBLIC_NAMES, "beams": beams_name}
    checks.common_batch(**{names.get(name, name): given.batch for name, given in per_draw.items()})
    return dispatch.run(
        _on_lanes,
        per_draw,
        cost,
        shared={"shared": shared or {}},
        static={"kernel": kernel, "layout": layout, "static": tuple((static or {}).items())},
        label=label,
    )


def screen(name: str, value: Array) -> tuple[Array, Array]:
    """An argument with its invalid numbers made harmless, and the mask of the valid draws."""
    good = ARGUMENTS[name].holds(value)
    return jnp.where(good, value, 0.5), good.all(tuple(range(-ARGUMENTS[name].axes, 0)))


def _on_lanes(
    kernel: Callable[..., Any],
    layout: Layout,
    static: tuple[tuple[str, Any], ...],
    shared: dict[str, Any],
    channel: Channel,
    beams: Beams | None = None,
    **arguments: Array,
) -> Any:
    channel, valid = screen_channel(channel)
    lane_beams = None
    if beams is not None:
        beams, good = screen_beams(channel, beams)
        lane_beams, valid = LaneBeams.of(beams).masked(layout), valid & good
    for name, value in arguments.items():
        value, good = screen(name, value)
        arguments[name], valid = jnp.moveaxis(value, 0, -1), valid & good
    found = kernel(
        LaneChannel.of(channel, layout), lane_beams, **arguments, **shared, **dict(static)
    )

    def public(x: Array) -> Array:
        return jnp.moveaxis(x & valid if x.dtype == bool else jnp.where(valid, x, jnp.nan), -1, 0)

    return jax.tree.map(public, found)


def _spread(value: Any, layout: Layout, axes: int) -> dispatch.PerDraw:
    """The argument broadcast to [..., K, d] or [..., L], so that one program serves all shapes."""
    core = layout.live.shape[:2] if axes == 2 else (len(layout.tx_antennas),)
    batch = value.shape[:-axes]
    return dispatch.PerDraw(host.namespace(value).broadcast_to(value, batch + core), batch)


def _on_host(array: Any) -> Any:
    return host.namespace(array).asarray(array)
