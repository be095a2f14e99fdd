"""`jaxoutage plot`: a sweep or a study, with a panel for each value of its other settings."""

import argparse
import math
import warnings
from contextlib import suppress
from typing import Any

from jaxoutage import plot
from jaxoutage._cli.flags import shared
from jaxoutage._cli.tables.text import left_out
from jaxoutage._files.atomic import check_output, replacing
from jaxoutage._files.extras import import_extra
from jaxoutage._numerics import checks
from jaxoutage._sweep import statistics
from jaxoutage._sweep.channels.grid import spell_per_user
from jaxoutage._sweep.labels import swept_settings
from jaxoutage._sweep.storing.reading import load_sweep
from jaxoutage.plot._axes import MOST_PANELS, panel_axes
from jaxoutage.plot._curves import STATISTICS

SUMMARY = "Plot the results of a sweep or a study."

# The functions of `jaxoutage.plot` that `--kind` can name, and the flags that each one takes.
_KINDS = {
    "rate": ("x", "baseline", "statistic"),
    "power": ("x", "baseline", "statistic", "sinr"),
    "feasibility": ("x", "sinr"),
    "distribution": ("variable", "db"),
    "curves": ("variable", "x", "baseline", "statistic", "db", "xscale", "yscale"),
}
_OPTIONS = tuple(dict.fromkeys(name for names in _KINDS.values() for name in names))
# What a study is drawn by, if it has one of these and the flags name no other.
_OBJECTIVES = ("value", "power", "total_power", "sum_rate", "rate")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = shared.adder(parser)
    add("results", "the .nc file that a sweep or a study wrote")
    add("--out FILE", "a .png, .pdf or .svg file", required=True)
    kinds = "a sweep's rate or power, any variable's curves (the defaults), the share of feasible "
    add("--kind", f"{kinds}draws, or the distribution", tuple(_KINDS))
    add("--variable NAME", "the result to draw")
    add("--x SETTING", "the setting on the x axis (default: the first with several values)")
    add("--statistic", "of the draws (default: mean)", STATISTICS)
    add("--baseline NAME", "show the paired gain over this algorithm")
    add("--sinr", "show the target rate as an SINR in dB")
    add("--db", "show the variable in dB")
    for axis in "xy":
        add(f"--{axis}scale", f"of the {axis} axis", ("linear", "log"))
    add = shared.adder(parser, "showing only some values")
    shared.add_settings(add, has_help=False)
    add("--algorithms NAME ...", None)
    add("--select SETTING=VALUE ...", "for any setting; repeat it for several values", default=[])


def run(flags: argparse.Namespace) -> None:
    check_output(flags.out, (".png", ".pdf", ".svg"))
    with load_sweep(flags.results) as results:
        is_sweep = results.attrs["format"] == "jaxoutage sweep"
        name = "total_power" if "total_power" in results else "sum_rate"
        kind = flags.kind or ("power" if name == "total_power" else "rate")
        if flags.variable or kind == "curves" or not is_sweep:
            name = _variable(results, flags.variable)
            kind = flags.kind or ("curves" if swept_settings(results[name]) else "distribution")
        for option in _OPTIONS:
            if getattr(flags, option) and option not in _KINDS[kind]:
                takers = " or ".join(other for other in _KINDS if option in _KINDS[other])
                raise ValueError(f"--{option} applies only to --kind {takers}.")
        if is_sweep:
            # A bad draw of the channel file has no result anywhere.
            is_nan = results["total_power" if "total_power" in results else "sum_rate"].isnull()
            is_good = ~is_nan.all(set(is_nan.dims) - {"draw"}).values
            if remark := left_out(is_good):
                warnings.warn(remark, stacklevel=1)
                results = results.isel(draw=is_good)
        figure = _draw(_selected(results, flags), name, kind, flags)
    with replacing(flags.out) as scratch:
        figure.savefig(scratch, dpi=150)
    print(f"Wrote {flags.out}")


def _variable(results: Any, name: str | None) -> str:
    """The variable that `--variable` names, or else one that has a number for each draw."""
    real = tuple(n for n in results if results[n].dtype.kind != "c")
    if name is None:
        plain = [n for n in real if results[n].dims[-1] == "draw"]
        plain.sort(key=lambda n: (n not in _OBJECTIVES, results[n].dtype.kind != "f"))
        name = (*plain, *real)[0]
        print(f"Drawing {name}. --variable chooses from: {' '.join(real)}")
    checks.require_choice("--variable", name, real)
    return name


def _flag(name: str) -> str:
    name = {"algorithm": "algorithms", **shared.FLAG_OF}.get(name, name)
    return shared.flag(name) if name in (*shared.SETTINGS, "algorithms") else f"--select {name}"


def _dimension(results: Any, name: str) -> str:
    """The dimension that a name stands for, which may be spelled as a flag is."""
    spellings = (name, name.replace("-", "_"), shared.setting_of(name.replace("-", "_")))
    return next((spelling for spelling in spellings if spelling in results.dims), spellings[-1])


def _selected(results: Any, flags: argparse.Namespace) -> Any:
    """The part of the Dataset `results` that the flags ask for."""
    chosen = {_dimension(results, name): values for name, values in shared.settings(flags).items()}
    if flags.algorithms:
        chosen["algorithm"] = [*flags.algorithms, *filter(None, [flags.baseline])]
    for name, _, text in (word.partition("=") for word in flags.select):
        checks.require_choice("--select", name := _dimension(results, name), tuple(results.dims))
        value: Any = (
            {"True": 1, "False": 0}.get(text, text) if results[name].dtype == bool else text
        )
        with suppress(ValueError):
            value = value if results[name].dtype.kind in "UO" else float(value)
        chosen.setdefault(name, []).append(value)
    for name, values in chosen.items():
        # Values are compared as text, since a coordinate with one value for each user is text.
        present = results[name].values.tolist() if name in results.dims else []
        spelled = list(map(spell_per_user, present))
        wanted = dict.fromkeys(map(spell_per_user, values))
        if missing := [value for value in wanted if value not in spelled]:
            others = " ".join(map(str, present)) or "none"
            raise ValueError(
                f"{flags.results} has no {_flag(name)} {missing[0]}. It has: {others}."
            )
        results = results.isel({name: list(map(spelled.index, wanted))})
    return results


def _draw(results: Any, name: str, kind: str, flags: argparse.Namespace) -> Any:
    """A Matplotlib figure of the variable `name`."""
    values, given = results[name], {n: getattr(flags, n) for n in _KINDS[kind] if getattr(flags, n)}
    settings = swept_settings(values)
    if "x" in _KINDS[kind] and settings:
        given["x"] = _dimension(results, flags.x or ("target_rate" if flags.sinr else settings[0]))
        checks.require_choice("--x", given["x"], settings)
    across = [n for n in settings if n != given.get("x") and values.sizes[n] > 1]
    shape = [values.sizes[n] for n in across]
    if (count := math.prod(shape)) > MOST_PANELS:
        raise ValueError(
            f"That would be {count} panels, and at most {MOST_PANELS} can be read. Choose fewer "
            f"values with {' or '.join(map(_flag, across))}."
        )
    is_chosen = given.pop("variable", None) or results.attrs["format"] != "jaxoutage sweep"
    drawn = values if kind == "curves" or (is_chosen and kind != "feasibility") else results
    if kind == "distribution" and given.pop("db", False):
        drawn = statistics.decibels(values)
    axes = panel_axes(shape, import_extra("matplotlib.figure", "Plotting").Figure)
    getattr(plot, kind)(drawn, panels=across, ax=axes, **given)
    return axes[0].figure
