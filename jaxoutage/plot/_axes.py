"""What all plots share: axes and panels, the styles of lines, and titles and legends."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxoutage._files.extras import import_extra
from jaxoutage._sweep.labels import describe_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIGNAL_NOTES = {"estimated": "", "true": "true signal"}
MOST_PANELS = 24
# The colours are Okabe and Ito's, which colour-blind readers can tell apart. The lengths of the
# three lists have no common factor, so 280 lines pass before a combination repeats.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>X"
_TITLE_WIDTH = 48
_PANEL_INCHES = (4.8, 3.8)


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return import_extra("matplotlib.pyplot", "Plotting").subplots(layout="constrained")[1]
    return ax


def panel_axes(shape: Sequence[int], new_figure: Any) -> np.ndarray:
    """Axes that share their scales, in rows of at most four, on the figure from `new_figure`."""
    count, columns = math.prod(shape), min(shape[-1] if shape else 1, 4)
    rows = math.ceil(count / columns)
    figure = new_figure(figsize=np.multiply(_PANEL_INCHES, (columns, rows)), layout="constrained")
    for number in range(1, count + 1):
        first = figure.axes[0] if figure.axes else None
        figure.add_subplot(rows, columns, number, sharex=first, sharey=first)
    return np.array(figure.axes)


def in_panels(data: Any, panels: Sequence[str], ax: Any) -> tuple[Any, list[tuple["Axes", Any]]]:
    """What a plot returns, and each panel's axes with its part of the xarray `data`."""
    shape = [data.sizes[name] for name in panels]
    if (count := math.prod(shape)) > MOST_PANELS:
        raise ValueError(f"That would be {count} panels, and at most {MOST_PANELS} can be read.")
    if ax is None and panels:
        ax = panel_axes(shape, import_extra("matplotlib.pyplot", "Plotting").figure)
    if np.size(ax := axes(ax)) != count:  # type: ignore[arg-type]
        raise ValueError(f"ax must hold one Axes for each of the {count} panels.")
    parts = (data.isel(dict(zip(panels, place, strict=True))) for place in np.ndindex(*shape))
    return ax, list(zip(np.ravel(ax), parts, strict=True))


def lines(data: Any, along: str) -> Iterator[tuple[str, Any]]:
    """Each slice of `data` along one dimension, with the coordinates that set it apart in words."""
    dimensions = [name for name in data.dims if name != along]
    data = data.assign_coords({name: data[name] for name in dimensions})
    for position in np.ndindex(*(data.sizes[name] for name in dimensions)):
        line = data.isel(dict(zip(dimensions, position, strict=True)))
        names = [name for name in dimensions if data.sizes[name] > 1 and name != "algorithm"]
        names = ["algorithm"] * ("algorithm" in line.coords) + names
        yield ", ".join(describe_value(line[name]) for name in names), line


def title(data: Any, but: str = "") -> str:
    """The settings that all lines of a DataArray share, in words, on two lines if they are long."""
    names = (name for name in data.coords if name not in (but, "algorithm", "draw"))
    fixed = [describe_value(data[name]) for name in names if data[name].size == 1]
    text = ", ".join(filter(None, [*fixed, SIGNAL_NOTES.get(data.attrs.get("signal", ""))]))
    cut = text.rfind(", ", 0, _TITLE_WIDTH) if len(text) > _TITLE_WIDTH else -1
    return text if cut < 0 else f"{text[: cut + 1]}\n{text[cut + 2 :]}"


def next_style(ax: "Axes", **style: Any) -> dict[str, Any]:
    """A colour, dash and marker that differ from those of the lines already there."""
    cycles = {"color": _COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    chosen = {name: cycle[len(ax.lines) % len(cycle)] for name, cycle in cycles.items()}
    return chosen | {"markerfacecolor": "none", "linewidth": 1.3} | style


def finish(
    ax: "Axes", xlabel: str, ylabel: str, note: str | None = None, tex: bool = True
) -> "Axes":
    """Label the axes, and add a legend with the title `note`.

    Text between dollar signs is typeset only with `tex`, and only if Matplotlib can do so.
    """
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    texts = [ax.title, ax.xaxis.label, ax.yaxis.label]
    # Matplotlib would skip a user's label that starts with an underscore, as its own ones do.
    own = [x for x in ax.lines if not str(x.get_label()).startswith(("_child", "_nolegend"))]
    handles = list(dict.fromkeys([*own, *ax.get_legend_handles_labels()[0]]))
    if handles or note:
        style: Any = {"fontsize": "small", "title_fontsize": "small", "handlelength": 3.5}
        legend = ax.legend(handles, [" "] * len(handles), title=note, **style)
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set_text(handle.get_label())
        texts += legend.get_texts()
    for text in (text for text in texts if "$" in text.get_text()):
        text.set_parse_math(tex and _is_tex(text.get_text()))
    return ax


def _is_tex(text: str) -> bool:
    try:
        import_extra("matplotlib.mathtext", "Plotting").MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True
