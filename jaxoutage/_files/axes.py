"""Axis names, and moving an array from the order they give into a Channel's."""

from collections.abc import Sequence

import numpy as np

from jaxoutage._files.archive import without_trailing_ones

Axes = tuple[str, ...]

DRAW = "draw"
USERS = ("rx_user", "tx_user")
ANTENNAS = ("rx_antenna", "tx_antenna")
LINK = USERS + ANTENNAS
NAMES_HELP = f"The names are {', '.join(LINK)} and {DRAW}; only {DRAW} may repeat."


def parse_axes(axes: str | Sequence[str]) -> Axes:
    """Checked names, from a comma-separated string or a sequence."""
    parts = axes.split(",") if isinstance(axes, str) else axes
    if not isinstance(parts, Sequence):
        raise ValueError(f"--axes (axes= in Python) must list names, not {axes!r}. {NAMES_HELP}")
    names = tuple(str(part).strip() for part in parts)
    for name in names:
        if name != DRAW and (name not in LINK or names.count(name) > 1):
            fault = "repeats" if name in LINK else "has the unknown name"
            raise ValueError(f"--axes (axes= in Python) {fault} {name!r}. {NAMES_HELP}")
    return names


def spell_option(axes: Axes) -> str:
    """What to type, on the command line and in Python."""
    text = ",".join(axes)
    return f'--axes {text} (axes="{text}" in Python)'


def arrange(what: str, array: np.ndarray, axes: Axes, order: Axes, is_matlab: bool) -> np.ndarray:
    """`array` with its draw axes first, then those of `order`. One left unnamed has size 1."""
    shape = without_trailing_ones(array.shape) if is_matlab else array.shape
    if len(shape) > len(axes) or (len(shape) < len(axes) and not is_matlab):
        raise ValueError(
            f"{what} has {array.ndim} axes, {array.shape}, but --axes (axes= in Python) gives it "
            f"{len(axes)}: {','.join(axes)}. Name each axis once. {NAMES_HELP}"
        )
    axes += tuple(name for name in order if name not in axes)
    array = array.reshape(shape + (1,) * (len(axes) - len(shape)))
    draws = [position for position, name in enumerate(axes) if name == DRAW]
    return array.transpose(draws + [axes.index(name) for name in order])
