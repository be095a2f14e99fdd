"""The look that all the figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")
RATE = "Target rate (bit/s/Hz)"
OUTAGE = "Outage probability"


def panels(title: str, columns: int = 1, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A titled figure and its axes, row by row."""
    figure = Figure(figsize=(min(3.6 + 3.4 * columns, 12), 1.6 + 2.7 * rows), layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure: Figure, colours: Sequence[str], styles: dict[str, dict[str, Any]]) -> None:
    """One legend under the panels: what each of `COLOURS` means, then what each style does."""
    handles = [Line2D([], [], color=COLOURS[i], label=label) for i, label in enumerate(colours)]
    handles += [Line2D([], [], color="k", label=label, **style) for label, style in styles.items()]
    columns = len(handles) if len(handles) <= 5 else -(-len(handles) // 2)
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
