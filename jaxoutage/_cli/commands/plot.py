"""`jaxoutage plot`: a picture of a sweep, with a panel for each value of its other settings."""

import argparse
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxoutage import plot
from jaxoutage._cli.flags import shared
from jaxoutage._files.atomic import check_output, replacing
from jaxoutage._numerics import checks
from jaxoutage._numerics.extras import import_extra
from jaxoutage._sweep.planning.grid import SETTINGS, spell_per_user
from jaxoutage._sweep.planning.labels import swept_settings
from jaxoutage._sweep.storing.reading import load_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

SUMMARY = "Plot the results of a sweep."

# Each kind of plot, and the flags that apply to it.
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "rate": (plot.rate, ("x", "baseline")),
    "power": (plot.power, ("x", "baseline", "sinr")),
    "feasibility": (plot.feasibility, ("x", "sinr")),
    "distribution": (plot.distribution, ()),
}
_MOST_PANELS = 24
_PANEL_INCHES = (4.8, 3.8)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", help="the .nc file that sweep wrote")
    add("--out", required=True, metavar="FILE", help="a .png, .pdf or .svg file")
    add(
        "--kind",
        choices=tuple(_KINDS),
        help="the mean sum rate or, for least power, the mean power (defaults); the share of "
        "feasible draws; or the distribution over draws",
    )
    add(
        "--x",
        type=lambda name: shared.setting_of(name.replace("-", "_")),
        choices=SETTINGS,
        help="the setting on the x axis (default: the first with several values)",
    )
    add("--baseline", metavar="NAME", help="show the paired gain over this algorithm")
    add("--sinr", action="store_true", help="show the target rate as an SINR in dB")
    only = parser.add_argument_group("showing only some values")
    shared.add_settings(only, helped=False)
    only.add_argument("--algorithms", nargs="+", action="extend", metavar="NAME")


def run(flags: argparse.Namespace) -> None:
    check_output(flags.out, (".png", ".pdf", ".svg"))
    with load_sweep(flags.results) as results:
        kind = flags.kind or ("power" if "total_power" in results else "rate")
        for name in ("x", "baseline", "sinr"):
            if getattr(flags, name) and name not in _KINDS[kind][1]:
                takers = " or ".join(other for other in _KINDS if name in _KINDS[other][1])
                raise ValueError(f"--{name} applies only to --kind {takers}.")
        figure = _draw(_selected(results, flags), kind, flags)
    with replacing(flags.out) as scratch:
        figure.savefig(scratch, dpi=150)
    print(f"Wrote {flags.out}")


def _flag(name: str) -> str:
    return shared.flag({"algorithm": "algorithms", "target_rate": "rate"}.get(name, name))


def _selected(results: "Dataset", flags: argparse.Namespace) -> "Dataset":
    chosen = {shared.setting_of(name): values for name, values in shared.settings(flags).items()}
    if flags.algorithms:
        chosen["algorithm"] = [*flags.algorithms, *filter(None, [flags.baseline])]
    for name, wanted in chosen.items():
        present = results[name].values.tolist() if name in results.dims else []
        spelled = list(map(spell_per_user, present))
        wanted = list(dict.fromkeys(map(spell_per_user, wanted)))
        if missing := [value for value in wanted if value not in spelled]:
            raise ValueError(
                f"{flags.results} has no {_flag(name)} {missing[0]}. It has: "
                f"{' '.join(map(str, present)) or 'none'}."
            )
        results = results.isel({name: list(map(spelled.index, wanted))})
    return results


def _draw(results: "Dataset", kind: str, flags: argparse.Namespace) -> "Figure":
    settings = swept_settings(results)
    draw, taken = _KINDS[kind]
    arguments = {name: getattr(flags, name) for name in taken}
    x = None
    if "x" in taken:
        x = arguments["x"] = flags.x or ("target_rate" if flags.sinr else settings[0])
        checks.require_choice("--x", x, settings)
    across = [name for name in settings if name != x and results.sizes[name] > 1]
    shape = [results.sizes[name] for name in across]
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
        draw(results.isel(dict(zip(across, position, strict=True))), ax=ax, **arguments)
    return figure
