"""Plots of sweeps, outage curves and convergence. They need the `full` extra.

Each function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes. Lines
differ in their dashes and markers as well as in colour, so they can be told apart in grey.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxoutage._design.result import Design
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._numerics.extras import import_extra
from jaxoutage._outage.functions import outage_probability, outage_rate
from jaxoutage._sweep import statistics
from jaxoutage._sweep.planning.labels import describe_point, label, short, swept_settings
from jaxoutage._sweep.storing.results import import_xarray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

__all__ = ["convergence", "distribution", "feasibility", "outage", "power", "rate"]

# The colours are Okabe and Ito's, which colour-blind readers can tell apart. The lengths of the
# three lists have no common factor, so 280 lines pass before a combination repeats.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>X"
_MOST_STEPS = 2000
_TITLE_WIDTH = 48
_WORST_OUTAGE = "Worst outage probability"
_POWER = "Total transmit power"
_SIGNAL_NOTES = {"estimated": "", "true": "true signal"}
_LOGARITHMIC = ("k_factor", "eps", "noise_var", "error_var", "pilot_snr")


def rate(
    results: "Dataset | DataArray",
    x: str | None = None,
    *,
    baseline: str | None = None,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The mean rate against a swept setting, with a confidence band.

    There is one line for each algorithm and each value of every other dimension. To draw fewer,
    select first, as in `results.sel(k_factor=100)`.

    Args:
        results: a sweep, whose `sum_rate` is drawn, or any DataArray with a `draw` dimension.
        x: a setting of the sweep, such as "snr_db". By default the first with several values.
        baseline: an algorithm. If given, the lines are the other algorithms' mean gains over it.
        confidence: the probability that a band covers the true mean.
        ax: where to draw.
    """
    values = _values(results, "sum_rate")
    if baseline is None:
        means = statistics.mean_interval(values, confidence=confidence)
    else:
        means = statistics.paired_difference(values, baseline, confidence=confidence)
    count = values.sizes["draw"]
    title = f"Mean of {count:,} draws, {100 * confidence:g}% bands" if count > 1 else "One draw"
    return _against(means, x, False, title, ax)


def power(
    results: "Dataset | DataArray",
    x: str | None = None,
    *,
    baseline: str | None = None,
    sinr: bool = False,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The mean total power of a least-power sweep, in dB, against a swept setting.

    Each mean is over the draws that all the algorithms solve at that point. An algorithm that
    solves no draw there is ignored, and its line has a gap. Since those draws are the easier ones,
    show `feasibility` beside this plot.

    Args:
        results: a sweep with `target_rate`, or its `total_power` or `power`.
        x, confidence, ax: as in `rate`.
        baseline: an algorithm. If given, the lines are the mean dB that the others save over it.
        sinr: show the target rate R as the SINR 2^R − 1, in dB.
    """
    means = statistics.mean_power(_values(results, "total_power"), baseline, confidence)
    return _against(means, x, sinr, f"Draws that all solve, {100 * confidence:g}% bands", ax)


def feasibility(
    results: "Dataset | DataArray",
    x: str | None = None,
    *,
    sinr: bool = False,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of draws that each algorithm solves in a least-power sweep, against a setting.

    The bands are Clopper and Pearson's intervals. The arguments are those of `power`.
    """
    flags = _values(results, "feasible").assign_attrs(long_name="Share of feasible draws")
    if flags.dtype != bool:
        raise ValueError("results must be a least-power sweep, or booleans such as its `feasible`.")
    title = f"{flags.sizes['draw']:,} draws, {100 * confidence:g}% bands"
    ax = _against(statistics.share_interval(flags, confidence), x, sinr, title, ax)
    ax.set_ylim(-0.03, 1.03)
    return ax


def distribution(results: "Dataset | DataArray", *, ax: "Axes | None" = None) -> "Axes":
    """The empirical distribution function of the sum rate. Arguments and lines are as in `rate`.

    For a least-power sweep, it is that of the total power in dB. Infeasible draws have infinite
    power, so each line ends at the share of draws that are feasible.
    """
    if "total_power" in getattr(results, "data_vars", ()):
        results = statistics.decibels(results["total_power"])
    values = _values(results, "sum_rate")
    if values.isnull().any():
        raise ValueError("Some draws are NaN, so their distribution is unknown. Select others.")
    ax, count = _axes(ax), values.sizes["draw"]
    ranks = np.unique(np.linspace(1, count, _MOST_STEPS).round().astype(int))
    for name, line in _lines(values, along="draw"):
        steps = np.sort(line.values)[ranks - 1]
        style = _next_style(ax, markevery=0.15 if np.isfinite(steps).all() else -(-len(steps) // 8))
        ax.step(np.r_[steps[0], steps], np.r_[0, ranks / count], where="post", label=name, **style)
    ax.set(ylim=(0, 1), title=_title(values))
    return _finish(ax, label(values), "Share of draws at or below", f"{count:,} draws")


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

    ax = _axes(ax)
    for user, stream in np.argwhere(np.any(beams.tx, axis=-2)):
        name = f"user {user}" + (f", stream {stream}" if curves.shape[-1] > 1 else "")
        style = _next_style(ax, markevery=0.15)
        ax.plot(grid[:, user, stream], curves[:, user, stream], label=name, **style)
    ax.set_yscale("log")
    ax.set_ylim(max(ax.get_ylim()[0], 1e-12), 1.5)
    ax.set_title(_SIGNAL_NOTES[channel.signal])
    return _finish(ax, "Rate (bit/s/Hz)", "Outage probability")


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

    ax = _axes(ax)
    for name, history in zip(named, histories, strict=True):
        mean = history.mean(0)[np.minimum(np.arange(rounds), history.shape[-1] - 1)]
        style = _next_style(ax, markevery=-(-rounds // 12))
        ax.plot(np.arange(rounds), mean, label=name, **style)
    ax.locator_params(axis="x", integer=True)
    if kinds == {_WORST_OUTAGE}:
        ax.set_yscale("log")
    return _finish(ax, "Round", kinds.pop())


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


def _values(results: Any, name: str) -> "DataArray":
    if isinstance(results, import_xarray().Dataset):
        if name not in results:
            raise ValueError(
                f"results has no {name}. Draw a sweep with target_rate by power or feasibility, "
                "and any other by rate."
            )
        results = results[name]
    statistics.require_draws(results)
    return results


def _against(means: "Dataset", x: str | None, sinr: bool, title: str, ax: "Axes | None") -> "Axes":
    """A line and a band for each slice of the statistics `means` along the setting `x`."""
    settings = swept_settings(means)
    if not settings:
        raise ValueError("results has no setting left to plot against. Select fewer of them.")
    if means.sizes.get("algorithm") == 0:
        raise ValueError("results has no algorithm to compare with the baseline.")
    if x is None:
        x = "target_rate" if sinr and "target_rate" in settings else settings[0]
    checks.require_choice("x", x, settings)
    if sinr and x != "target_rate":
        raise ValueError(f"sinr applies only to a plot against target_rate, not {x}.")
    if means[x].dtype.kind == "f":  # and not text, such as each user's own ε
        means = means.sortby(x)
    along = means[x].drop_vars(x)
    if sinr:
        along = statistics.decibels(2**along - 1).assign_attrs(long_name="Target SINR")

    ax = _axes(ax)
    positions = _scale_for(ax, x, along.values)
    for name, line in _lines(means, along=x):
        style = _next_style(ax)
        ax.plot(positions, line.average, label=name, **style)
        ax.fill_between(positions, line.low, line.high, color=style["color"], alpha=0.15, lw=0)
        if len(positions) == 1:  # a band needs two points
            ax.vlines(positions, line.low, line.high, color=style["color"])
    ax.set_title(_title(means.average, but=x))
    return _finish(ax, label(along), label(means.average), title)


def _lines(data: Any, along: str) -> Iterator[tuple[str, Any]]:
    """Each slice of `data` along one dimension, with the coordinates that set it apart in words."""
    dimensions = [name for name in data.dims if name != along]
    for position in np.ndindex(*(data.sizes[name] for name in dimensions)):
        line = data.isel(dict(zip(dimensions, position, strict=True)))
        point = {name: line[name].item() for name in dimensions if data.sizes[name] > 1}
        if "algorithm" in line.coords:
            point = {"algorithm": line["algorithm"].item()} | point
        yield describe_point(point), line


def _title(data: "DataArray", but: str = "") -> str:
    """The settings that all lines share, in words, on two lines if they are long."""
    names = (str(name) for name in data.coords if name not in (but, "algorithm", "draw"))
    fixed = describe_point({name: data[name].item() for name in names if data[name].size == 1})
    title = ", ".join(filter(None, [fixed, _SIGNAL_NOTES.get(data.attrs.get("signal", ""))]))
    cut = title.rfind(", ", 0, _TITLE_WIDTH) if len(title) > _TITLE_WIDTH else -1
    return title if cut < 0 else f"{title[: cut + 1]}\n{title[cut + 2 :]}"


def _scale_for(ax: "Axes", name: str, values: np.ndarray) -> np.ndarray:
    """Choose the x scale, and return where `values` lie on it."""
    if values.dtype.kind in "UO" or not np.isfinite(values).all():  # such as an infinite K factor
        ticks = [short(value).replace("inf", "∞") for value in values.tolist()]
        ax.set_xticks(range(len(values)), ticks)
        return np.arange(len(values))
    if name in _LOGARITHMIC and values.max() >= 10 * values.min() > 0:
        ax.set_xscale("log")
    return values


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return import_extra("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]
    return ax


def _next_style(ax: "Axes", **style: Any) -> dict[str, Any]:
    """A colour, dash and marker that differ from those of the lines already there."""
    cycles = {"color": _COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    chosen = {name: cycle[len(ax.lines) % len(cycle)] for name, cycle in cycles.items()}
    return chosen | {"markerfacecolor": "none", "linewidth": 1.3} | style


def _finish(ax: "Axes", xlabel: str, ylabel: str, legend_title: str | None = None) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(title=legend_title, fontsize="small", title_fontsize="small", handlelength=3.5)
    return ax
