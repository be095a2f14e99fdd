"""Plots of a study or a sweep: a statistic of its draws against a setting, or their spread."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxoutage._numerics import checks
from jaxoutage._sweep import statistics
from jaxoutage._sweep.labels import label, short, swept_settings
from jaxoutage._sweep.storing.results import import_xarray
from jaxoutage.plot._axes import finish, in_panels, lines, next_style, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

Names = str | Sequence[str]

STATISTICS = ("mean", "median", "solved")
_MOST_STEPS = 2000
_LOGARITHMIC = ("k_factor", "eps", "noise_var", "error_var", "pilot_snr")


def curves(
    values: "DataArray",
    x: str | None = None,
    *,
    statistic: str = "mean",
    baseline: str | None = None,
    db: bool = False,
    where: "DataArray | None" = None,
    common: bool = True,
    unsolved: float = np.inf,
    panels: Names = (),
    xscale: str | None = None,
    yscale: str | None = None,
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """Any result against any setting: a line for each method, with a confidence band.

    There is also a line for each value of every other dimension. To draw fewer, select first, as in
    `values.sel(antennas=8)`. A draw is *solved* where its value is finite. The legend counts them.

    Args:
        values: a real variable of a study or a sweep. One without draws, such as `run_seconds`, is
            drawn as it is. The attributes `long_name` and `units` label the axes.
        x: a dimension of `values`. By default the first setting with several values.
        statistic: "mean" is over the draws that every method solves at every point, so the whole
            figure shows the same draws. Where a method solves none, it is ignored and its line has
            a gap. "median" is over all draws, solved or not. "solved" is the share that is solved.
        baseline: a method. The lines are then the others' differences from it, draw by draw.
        db: show 10 log₁₀ of the statistic. With `baseline`, the differences are taken in dB.
        where: booleans, such as `converged`, that a draw also needs to count as solved.
        common: False takes each mean over the draws that every method solves at that point alone.
        unsolved: what a median counts for NaN, and outside `where`. Pass 0 for a rate.
        panels: one or more dimensions whose values each get a panel, and not a line.
        xscale, yscale: "linear" or "log". By default only settings such as `eps` get a log axis.
        confidence: the probability that a band covers the true value.
        ax: where to draw: an Axes, or with `panels` one for each panel.

    Returns:
        The axes, or with `panels` an array of them.
    """
    xarray = import_xarray()
    if isinstance(values, xarray.Dataset):
        raise ValueError(f"values must be one variable of the results: one of {list(values)}.")
    if not (has_draws := "draw" in getattr(values, "dims", ["draw"])):
        values = values.expand_dims("draw", -1)
    statistics.require_draws(values)
    values = values.assign_attrs(long_name=values.attrs.get("long_name", values.name or "value"))
    if where is not None:
        values = values.where(statistics.checked_mask(where, values))
    if db and (values < 0).any():
        raise ValueError("db needs values that are not negative. These may be in dB already.")
    options: Any = {"baseline": baseline, "db": db, "common": common, "unsolved": unsolved}
    found, note = _summary(values, statistic, confidence, **options)
    if baseline is not None:
        found.average.attrs["long_name"] = f"{values.long_name}: difference from {baseline}"
    ax = _against(found, _x_axis(values, x), note * has_draws, panels, ax, tex=False)
    for name, scale in {"xscale": xscale, "yscale": yscale}.items():
        for panel in np.ravel(ax) if scale is not None else ():
            checks.require_choice(name, scale, ("linear", "log"))
            panel.set(**{name: scale})
    return ax


def rate(
    results: "Dataset | DataArray",
    x: str | None = None,
    *,
    statistic: str = "mean",
    baseline: str | None = None,
    common: bool = True,
    panels: Names = (),
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """`curves` of a sweep's `sum_rate`, or of any DataArray of rates with a `draw` dimension.

    With `baseline`, the lines are the other algorithms' gains over it. A median counts NaN as 0.
    """
    values = _values(results, "sum_rate")
    found, note = _summary(
        values, statistic, confidence, baseline=baseline, common=common, unsolved=0
    )
    return _against(found, _x_axis(values, x), note, panels, ax)


def power(
    results: "Dataset | DataArray",
    x: str | None = None,
    *,
    statistic: str = "mean",
    baseline: str | None = None,
    sinr: bool = False,
    common: bool = True,
    panels: Names = (),
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """`curves` of a least-power sweep's `total_power`, or of any DataArray of powers, in dB.

    The draws in a mean are the easier ones, so show `feasibility` beside it. With `baseline`, the
    lines are the dB that the others save over it. `sinr` shows the target rate R as 2^R − 1, in dB.
    """
    values = _values(results, "total_power")
    found, note = _summary(values, statistic, confidence, baseline=baseline, common=common, db=True)
    found = found if baseline is None else statistics.as_saving(found, baseline)
    return _against(found, _x_axis(values, x, sinr), note, panels, ax, sinr)


def feasibility(
    results: "Dataset | DataArray",
    x: str | None = None,
    *,
    sinr: bool = False,
    panels: Names = (),
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """The share of draws that each algorithm solves in a least-power sweep, against a setting.

    The bands are Clopper and Pearson's intervals. The arguments are those of `power`.
    """
    flags = _values(results, "feasible").assign_attrs(long_name="Share of feasible draws")
    if flags.dtype != bool:
        raise ValueError("results must be a least-power sweep, or booleans such as its `feasible`.")
    note = f"{flags.sizes['draw']:,} draws, {100 * confidence:g}% bands"
    shares = statistics.share_interval(flags, confidence)
    ax = _against(shares, _x_axis(flags, x, sinr), note, panels, ax, sinr)
    for panel in np.ravel(ax):
        panel.set_ylim(-0.03, 1.03)
    return ax


def distribution(results: "Dataset | DataArray", *, panels: Names = (), ax: Any = None) -> Any:
    """The empirical distribution function of a sweep's sum rate, or of any variable with draws.

    For a least-power sweep, it is that of the total power in dB. Infeasible draws have infinite
    power, so each line ends at the share of draws that are feasible. The rest is as in `curves`.
    """
    if "total_power" in getattr(results, "data_vars", ()):
        results = statistics.decibels(results["total_power"])
    values = _values(results, "sum_rate")
    if values.isnull().any():
        raise ValueError("Some draws are NaN, so their distribution is unknown. Select others.")
    count = values.sizes["draw"]
    ranks = np.unique(np.linspace(1, count, _MOST_STEPS).round().astype(int))
    ax, parts = in_panels(values, _checked_panels(panels, values, "draw"), ax)
    for panel, part in parts:
        for name, line in lines(part, along="draw"):
            steps = np.sort(line.values)[ranks - 1]
            every = 0.15 if np.isfinite(steps).all() else -(-len(steps) // 8)
            style = next_style(panel, markevery=every, where="post", label=name)
            panel.step(np.r_[steps[0], steps], np.r_[0, ranks / count], **style)
        panel.set(ylim=(0, 1), title=title(part))
        finish(panel, label(values), "Share of draws at or below", f"{count:,} draws")
    return ax


def _values(results: Any, name: str) -> "DataArray":
    if isinstance(results, import_xarray().Dataset):
        if name not in results:
            raise ValueError(
                f"results has no {name}. Draw a sweep with target_rate by power or feasibility, "
                "any other by rate, and a variable of a study by curves."
            )
        results = results[name]
    statistics.require_draws(results)
    return results


def _summary(values: "DataArray", statistic: str, confidence: float, **how: Any) -> tuple[Any, str]:
    """The statistics to draw, and a note on the draws that they are made of."""
    checks.require_choice("statistic", statistic, STATISTICS)
    if statistic == "solved" and how["baseline"] is not None:
        raise ValueError('baseline does not apply to statistic="solved". Leave it out.')
    found = statistics.summary(values, statistic, confidence=confidence, **how)
    if found.sizes.get("algorithm") == 0:
        raise ValueError("results has no algorithm to compare with the baseline.")
    total, counts = values.sizes["draw"], found.draws.values
    fewest, most = counts[counts > 0].min(initial=counts.max()), counts.max()
    note = f"{statistic.capitalize()} of {total:,} draws"
    if statistic == "solved":
        found.average.attrs = found.average.attrs | {"long_name": "Share solved", "units": ""}
        note = f"{total:,} draws"
    elif statistic == "median" and most < total:
        note += f", up to {total - most:,} unsolved"
    elif fewest < total:
        counted = f"{fewest:,} to {most:,}" if fewest < most else f"{most:,}"
        note = f"Mean of the {counted} of {total:,} draws that all solve"
        if not most:
            cure = 'Select fewer methods or points, or pass statistic="median" or common=False.'
            warnings.warn(f"No draw is solved everywhere. {cure}", RuntimeWarning, stacklevel=3)
    bands = ("\n" if len(note) > 30 else " ") + f"{100 * confidence:g}% bands"
    return found.drop_vars("draws"), f"{note},{bands}" if total > 1 else "One draw"


def _x_axis(values: "DataArray", x: str | None, sinr: bool = False) -> str:
    if not (settings := swept_settings(values)):
        raise ValueError("results has no setting left to plot against. Select fewer of them.")
    if x is None:
        x = "target_rate" if sinr and "target_rate" in settings else settings[0]
    checks.require_choice("x", x, settings)
    if sinr and x != "target_rate":
        raise ValueError(f"sinr applies only to a plot against target_rate, not {x}.")
    return x


def _checked_panels(panels: Names, data: Any, along: str) -> list[str]:
    names = list(dict.fromkeys([panels] if isinstance(panels, str) else panels))
    for name in names:
        checks.require_choice("panels", name, tuple(n for n in data.dims if n != along))
    return names


def _against(
    found: "Dataset",
    x: str,
    note: str,
    panels: Names,
    ax: Any,
    sinr: bool = False,
    tex: bool = True,
) -> Any:
    """A line and a band for each slice of the statistics `found` along the setting `x`."""
    if found[x].dtype.kind in "iuf":  # and not text, such as each user's own ε
        found = found.sortby(x)
    along = found[x].drop_vars(x, errors="ignore")
    if sinr:
        along = statistics.decibels(2.0**along - 1).assign_attrs(long_name="Target SINR")
    ax, parts = in_panels(found, _checked_panels(panels, found, x), ax)
    for panel, part in parts:
        positions = _scale_for(panel, x, along.values)
        for name, line in lines(part, along=x):
            style = next_style(panel)
            panel.plot(positions, line.average, label=name, **style)
            panel.fill_between(
                positions, line.low, line.high, color=style["color"], alpha=0.15, lw=0
            )
            if len(positions) == 1:  # a band needs two points
                panel.vlines(positions, line.low, line.high, color=style["color"])
        panel.set_title(title(part.average, but=x))
        finish(panel, label(along), label(found.average), note or None, tex)
    return ax


def _scale_for(ax: "Axes", name: str, values: np.ndarray) -> np.ndarray:
    """Choose the x scale, and return where `values` lie on it."""
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():  # as an infinite K factor
        ticks = [x if isinstance(x, str) else short(x).replace("inf", "∞") for x in values.tolist()]
        ax.set_xticks(range(len(values)), ticks, parse_math="$" not in "".join(ticks))
        return np.arange(len(values))
    if name in _LOGARITHMIC and values.max() >= 10 * values.min() > 0:
        ax.set_xscale("log")
    elif values.dtype.kind != "f" and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return values
