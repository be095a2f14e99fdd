"""`jaxoutage plot`: a picture of a sweep, with a panel for each value of its other settings."""

import argparse
import math
from typing import TYPE_CHECKING

import numpy as np

from jaxoutage import plot
from jaxoutage._files.atomic import check_output, replacing
from jaxoutage._numerics import checks
from jaxoutage._numerics.extras import import_extra
from jaxoutage._sweep.labels import swept_settings
from jaxoutage._sweep.plan import SETTINGS
from jaxoutage._sweep.results import load_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataArray

SUMMARY = "Plot the results of a sweep."

_MOST_PANELS = 24
_PANEL_INCHES = (4.8, 3.8)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", help="the .nc file that sweep wrote")
    add("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")
    add(
        "--kind",
        choices=("rate", "distribution"),
        default="rate",
        help="the mean sum rate against a setting (default), or its distribution over draws",
    )
    add(
        "--x",
        type=lambda name: name.replace("-", "_"),
        choices=SETTINGS,
        help="the setting on the x axis (default: the first with several values)",
    )
    add("--baseline", metavar="NAME", help="show the paired gain over this algorithm")
    add = parser.add_argument_group("showing only some values").add_argument
    for name in SETTINGS:
        add(_flag(name), type=float, nargs="+", metavar="VALUE")
    add("--algorithms", dest="algorithm", nargs="+", metavar="NAME")


def run(flags: argparse.Namespace) -> None:
    if flags.kind != "rate" and (flags.x or flags.baseline):
        raise ValueError("--x and --baseline apply only to --kind rate.")
    check_output(flags.out, (".png", ".pdf", ".svg"))
    with load_sweep(flags.results) as results:
        figure = _draw(_selected(results.sum_rate, flags), flags)
    with replacing(flags.out) as scratch:
        figure.savefig(scratch, dpi=150)
    print(f"Wrote {flags.out}")


def _flag(name: str) -> str:
    return "--algorithms" if name == "algorithm" else "--" + name.replace("_", "-")


def _selected(rates: "DataArray", flags: argparse.Namespace) -> "DataArray":
    for name in ("algorithm", *SETTINGS):
        if (wanted := getattr(flags, name)) is None:
            continue
        if name == "algorithm" and flags.baseline:
            wanted = [*wanted, flags.baseline]
        present = rates[name].values.tolist() if name in rates.dims else []
        if missing := [value for value in wanted if value not in present]:
            raise ValueError(
                f"{flags.results} has no {_flag(name)} {missing[0]}. It has: "
                f"{' '.join(map(str, present)) or 'none'}."
            )
        rates = rates.sel({name: list(dict.fromkeys(wanted))})
    return rates


def _draw(rates: "DataArray", flags: argparse.Namespace) -> "Figure":
    settings = swept_settings(rates)
    x = (flags.x or settings[0]) if flags.kind == "rate" else None
    if x is not None:
        checks.require_choice("--x", x, settings)
    across = [name for name in settings if name != x and rates.sizes[name] > 1]
    shape = [rates.sizes[name] for name in across]
    if (count := math.prod(shape)) > _MOST_PANELS:
        raise ValueError(
            f"That would be {count} panels, and at most {_MOST_PANELS} can be read. Choose fewer "
            f"values with {' or '.join(map(_flag, across))}."
        )
    columns = min(shape[-1] if shape else 1, 4)
    rows = -(-count // columns)
    size = np.multiply(_PANEL_INCHES, (columns, rows))
    figure = import_extra("matplotlib.figure", "Plotting").Figure(size, layout="constrained")
    for number, position in enumerate(np.ndindex(*shape), 1):
        first = figure.axes[0] if figure.axes else None
        ax = figure.add_subplot(rows, columns, number, sharex=first, sharey=first)
        panel = rates.isel(dict(zip(across, position, strict=True)))
        if x is None:
            plot.distribution(panel, ax=ax)
        else:
            plot.rate(panel, x, baseline=flags.baseline, ax=ax)
    return figure
