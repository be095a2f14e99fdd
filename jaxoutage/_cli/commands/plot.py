"""`jaxoutage plot`: a picture of a sweep, with a panel for each value of its other settings."""

import argparse
import math
import warnings
from typing import Any

import numpy as np

from jaxoutage import plot
from jaxoutage._cli.flags import shared
from jaxoutage._cli.tables.text import left_out
from jaxoutage._files.atomic import check_output, replacing
from jaxoutage._numerics import checks
from jaxoutage._numerics.extras import import_extra
from jaxoutage._sweep.planning.grid import SETTINGS, spell_per_user
from jaxoutage._sweep.planning.labels import swept_settings
from jaxoutage._sweep.storing.reading import load_sweep

SUMMARY = "Plot the results of a sweep."

# The functions of `jaxoutage.plot` that `--kind` can name, and the flags that each one takes.
_KINDS = {
    "rate": ("x", "baseline"),
    "power": ("x", "baseline", "sinr"),
    "feasibility": ("x", "sinr"),
    "distribution": (),
}
_MOST_PANELS = 24
_PANEL_INCHES = (4.8, 3.8)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = shared.adder(parser)
    add("results", "the .nc file that sweep wrote")
    add("--out FILE", "a .png, .pdf or .svg file", required=True)
    kinds = "the mean rate or power (defaults), the share of feasible draws, or the distribution"
    add("--kind", kinds, tuple(_KINDS))
    x_axis = "the setting on the x axis (default: the first with several values)"
    add("--x", x_axis, SETTINGS, type=lambda name: shared.setting_of(name.replace("-", "_")))
    add("--baseline NAME", "show the paired gain over this algorithm")
    add("--sinr", "show the target rate as an SINR in dB")
    add = shared.adder(parser, "showing only some values")
    shared.add_settings(add, has_help=False)
    add("--algorithms NAME ...", None)


def run(flags: argparse.Namespace) -> None:
    check_output(flags.out, (".png", ".pdf", ".svg"))
    with load_sweep(flags.results) as results:
        kind = flags.kind or ("power" if "total_power" in results else "rate")
        for name in ("x", "baseline", "sinr"):
            if getattr(flags, name) and name not in _KINDS[kind]:
                takers = " or ".join(other for other in _KINDS if name in _KINDS[other])
                raise ValueError(f"--{name} applies only to --kind {takers}.")
        # A bad draw of the channel file has no result anywhere, and would make every mean NaN.
        is_nan = results["total_power" if "total_power" in results else "sum_rate"].isnull()
        is_good = ~is_nan.all(set(is_nan.dims) - {"draw"}).values
        if remark := left_out(is_good):
            warnings.warn(remark, stacklevel=1)
        results = results.isel(draw=is_good) if remark else results
        figure = _draw(_selected(results, flags), kind, flags)
    with replacing(flags.out) as scratch:
        figure.savefig(scratch, dpi=150)
    print(f"Wrote {flags.out}")


def _flag(name: str) -> str:
    return shared.flag({"algorithm": "algorithms", **shared.FLAG_OF}.get(name, name))


def _selected(results: Any, flags: argparse.Namespace) -> Any:
    """The part of the Dataset `results` that the flags ask for."""
    chosen = {shared.setting_of(name): values for name, values in shared.settings(flags).items()}
    if flags.algorithms:
        chosen["algorithm"] = [*flags.algorithms, *filter(None, [flags.baseline])]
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


def _draw(results: Any, kind: str, flags: argparse.Namespace) -> Any:
    """A Matplotlib figure with a panel for each value of the settings that are not on an axis."""
    settings = swept_settings(results)
    arguments = {name: getattr(flags, name) for name in _KINDS[kind]}
    if "x" in arguments:
        arguments["x"] = flags.x or ("target_rate" if flags.sinr else settings[0])
        checks.require_choice("--x", arguments["x"], settings)
    across = [name for name in settings if name != arguments.get("x") and results.sizes[name] > 1]
    shape = [results.sizes[name] for name in across]
    if (count := math.prod(shape)) > _MOST_PANELS:
        raise ValueError(
            f"That would be {count} panels, and at most {_MOST_PANELS} can be read. Choose fewer "
            f"values with {' or '.join(map(_flag, across))}."
        )
    columns = min(shape[-1] if shape else 1, 4)
    rows = math.ceil(count / columns)
    size = np.multiply(_PANEL_INCHES, (columns, rows))
    figure = import_extra("matplotlib.figure", "Plotting").Figure(size, layout="constrained")
    for number, position in enumerate(np.ndindex(*shape), 1):
        first = figure.axes[0] if figure.axes else None
        ax = figure.add_subplot(rows, columns, number, sharex=first, sharey=first)
        panel = results.isel(dict(zip(across, position, strict=True)))
        getattr(plot, kind)(panel, ax=ax, **arguments)
    return figure
