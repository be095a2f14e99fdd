"""Draw the figure of docs/massive_mimo.md, and write its numbers beside it."""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxoutage as jo
from experiments.massive_mimo import two_cells
from experiments.paper.drawing import COLOURS, panels
from jaxoutage._numerics.dispatch import optimized


class Column(NamedTuple):
    """One argument of `two_cells.estimate` that varies, and the others that are not its default."""

    title: str
    label: str
    argument: str
    values: Sequence[float]
    fixed: dict[str, Any]
    array_size: int = 32


_SNR = ("Pilot SNR at the cell edge (dB)", "pilot_snr_db", (-10, 0, 10, 20, 30))
_COLUMNS = [
    Column("Orthogonal pilots", *_SNR, {}),
    Column("Shared pilots", *_SNR, {"pilots": two_cells.SHARED_PILOTS}),
    Column("Antennas", "Antennas at each base station", "antennas", (16, 24, 32, 48, 64), {}, 64),
    Column(
        "Ageing", "Correlation with the estimated channel", "ageing", (0.9, 0.95, 0.98, 0.99, 1), {}
    ),
]
_ROWS = {
    "Mean rate, equal powers": two_cells.mean_rates,
    "Common rate, exact powers": two_cells.common_rates,
}
_STYLES = ("o-", "s--", "^-.", "D:", "v-")

# For each row and column, and then each method, the rates [value, draw].
Results = dict[tuple[str, str], dict[str, np.ndarray]]


def measure(draws: int) -> Results:
    results = {}
    for column in _COLUMNS:
        R = two_cells.correlations(draws, column.array_size)
        settings = (column.fixed | {column.argument: value} for value in column.values)
        channels = [two_cells.estimate(R, **setting) for setting in settings]
        for row, rates_of in _ROWS.items():
            points = [rates_of(channel) for channel in channels]
            results[row, column.title] = {m: np.array([p[m] for p in points]) for m in points[0]}
            print(f"{column.title}: {row}", flush=True)
    return results


def draw(results: Results, draws: int, path: Path) -> None:
    title = f"A user's rate at 1% outage in two cells of six users, over {draws} draws"
    figure, axes = panels(title, len(_COLUMNS), len(_ROWS))
    places = ((row, column) for row in _ROWS for column in _COLUMNS)
    highest = max(rates.mean(1).max() for panel in results.values() for rates in panel.values())
    for ax, (row, column) in zip(axes, places, strict=True):
        lines = zip(results[row, column.title].items(), _STYLES, COLOURS, strict=True)
        for (method, rates), style, colour in lines:
            ax.plot(column.values, rates.mean(1), style, color=colour, label=method, markersize=4)
        ax.set(title=column.title, xlabel=column.label, ylim=(0, 1.05 * highest))
        if column is _COLUMNS[0]:
            ax.set_ylabel(f"{row} (bit/s/Hz)")
    figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)


def write_table(results: Results, path: Path) -> None:
    values = {column.title: column.values for column in _COLUMNS}
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["row", "column", "method", "x", "rate", "standard_error"])
        for (row, column), panel in results.items():
            for method, rates in panel.items():
                for x, at_x in zip(values[column], rates, strict=True):
                    error = at_x.std(ddof=1) / np.sqrt(len(at_x))
                    writer.writerow([row, column, method, x, f"{at_x.mean():.3f}", f"{error:.3f}"])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.massive_mimo", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=24, help="at least 2 (default: 24)")
    flags = parser.parse_args(arguments)
    if flags.draws < 2:
        parser.error("--draws must be at least 2, for the standard errors")
    jo.configure()
    flags.out.mkdir(parents=True, exist_ok=True)
    with optimized():  # the many small calls add up to a large job
        results = measure(flags.draws)
    write_table(results, flags.out / "rates.csv")
    draw(results, flags.draws, flags.out / "rates.png")


if __name__ == "__main__":
    main()
