"""Plots of one design: its outage curves, and how its search converged."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from jaxoutage._design.result import Design
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._outage.functions import outage_probability, outage_rate
from jaxoutage.plot._axes import SIGNAL_NOTES, axes, finish, next_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORST_OUTAGE = "Worst outage probability"
_POWER = "Total transmit power"


def outage(
    channel: Channel, beams: Beams, rates: ArrayLike | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Each stream's exact outage probability against its rate, for one draw.

    Args:
        channel: a single draw, such as `channel[0]`.
        beams: also a single draw. A stream that is switched off is left out.
        rates: [n], in bit/s/Hz. By default, each stream's outage runs from 1e-4 to 0.999.
        ax: where to draw.
    """
    if batch := require_match(channel, beams):
        raise ValueError(f"Plot one draw, not a batch {batch}: pass channel[0] and beams[0].")
    if rates is None:
        ends = outage_rate(channel, beams, np.array([1e-4, 0.999])[:, None, None])
        low, high = np.asarray(ends)
        margin = np.where(high > 1.0001 * low, 0, 0.01 * high)  # room for a known link's step
        grid = np.linspace(low - margin, high + margin, 200)
    else:
        grid = np.asarray(checks.as_real("rates", rates))
        if grid.ndim != 1:
            raise ValueError(f"rates has shape {grid.shape}, but must have one axis.")
        grid = grid[:, None, None]
    curves = np.asarray(outage_probability(channel, beams, grid))
    grid = np.broadcast_to(grid, curves.shape)

    ax = axes(ax)
    for user, stream in np.argwhere(np.any(beams.tx, axis=-2)):
        name = f"user {user}" + (f", stream {stream}" if curves.shape[-1] > 1 else "")
        style = next_style(ax, markevery=0.15)
        ax.plot(grid[:, user, stream], curves[:, user, stream], label=name, **style)
    ax.set_yscale("log")
    ax.set_ylim(max(ax.get_ylim()[0], 1e-12), 1.5)
    ax.set_title(SIGNAL_NOTES[channel.signal])
    return finish(ax, "Rate (bit/s/Hz)", "Outage probability")


def convergence(designs: Design | Mapping[str, Design], *, ax: "Axes | None" = None) -> "Axes":
    """A design's objective after each round, averaged over its draws, until all have stopped.

    Round 0 is the start. A baseline keeps no history, so it is a level line at its sum rate. For
    least power, the mean is over the draws that end feasible, and starts once all of them are.

    Args:
        designs: a Design, or several by name.
        ax: where to draw.
    """
    named = designs if isinstance(designs, Mapping) else {"": designs}
    if not named or not all(isinstance(design, Design) for design in named.values()):
        raise ValueError("designs must be a Design, or a dict of them by name.")
    kinds = {_history_label(design) for design in named.values()}
    if len(kinds) > 1:
        raise ValueError(f"These designs have different objectives, {kinds}. Plot them apart.")
    histories = [np.asarray(d.history).reshape(-1, d.history.shape[-1]) for d in named.values()]
    if kinds == {_POWER}:
        histories = [h[h[:, -1] < np.inf] if (h[:, -1] < np.inf).any() else h for h in histories]
    changes = [np.flatnonzero((h[:, 1:] != h[:, :-1]).any(0)).max(initial=0) for h in histories]
    rounds = max(changes) + 3

    ax = axes(ax)
    for name, history in zip(named, histories, strict=True):
        mean = history.mean(0)[np.minimum(np.arange(rounds), history.shape[-1] - 1)]
        style = next_style(ax, markevery=-(-rounds // 12))
        ax.plot(np.arange(rounds), mean, label=name, **style)
    ax.locator_params(axis="x", integer=True)
    if kinds == {_WORST_OUTAGE}:
        ax.set_yscale("log")
    return finish(ax, "Round", kinds.pop())


def _history_label(design: Design) -> str:
    """What a design's history measures, which we tell from the value that it ends on."""
    for name, value, tolerance in (
        ("Sum ε-outage rate (bit/s/Hz)", design.sum_rate, 1e-3),
        (_WORST_OUTAGE, np.asarray(design.outage).max((-2, -1)), 1e-3),
        (_POWER, np.nan if design.total_power is None else design.total_power, 1e-2),
    ):
        if np.allclose(design.history[..., -1], value, tolerance, atol=0, equal_nan=True):
            return name
    return "Objective (bit/s/Hz)"
