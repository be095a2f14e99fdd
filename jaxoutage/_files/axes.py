"""Axis names, and moving an array from the order they give into a Channel's."""

from collections.abc import Sequence

import numpy as np

from jaxoutage._numerics.checks import Shape

Axes = tuple[str, ...]

DRAW, PARTS = "draw", "real_imag"
USERS = ("rx_user", "tx_user")
ANTENNAS = ("rx_antenna", "tx_antenna")
LINK = USERS + ANTENNAS
NAMES_HELP = f"The names are {', '.join(LINK)}, {PARTS} and {DRAW}; only {DRAW} may repeat."


def parse_axes(axes: str | Sequence[str]) -> Axes:
    """Checked names, from a comma-separated string or a sequence."""
    parts = axes.split(",") if isinstance(axes, str) else axes
    if not isinstance(parts, Sequence):
        raise ValueError(f"--axes (axes= in Python) must list names, not {axes!r}. {NAMES_HELP}")
    names = tuple(str(part).strip() for part in parts)
    for name in names:
        if name != DRAW and (name not in (*LINK, PARTS) or names.count(name) > 1):
            fault = "repeats" if name in (*LINK, PARTS) else "has the unknown name"
            raise ValueError(f"--axes (axes= in Python) {fault} {name!r}. {NAMES_HELP}")
    return names


def spell_option(axes: Axes) -> str:
    """What to type, on the command line and in Python."""
    text = ",".join(axes)
    return f'--axes {text} (axes="{text}" in Python)'


def without_trailing_ones(shape: Shape) -> Shape:
    while shape[-1:] == (1,):
        shape = shape[:-1]
    return shape


def named_shape(what: str, shape: Shape, axes: Axes, is_matlab: bool) -> Shape:
    """`shape` with one size for each name, which restores the axes that MATLAB dropped."""
    kept = without_trailing_ones(shape) if is_matlab else shape
    if len(kept) > len(axes) or (len(kept) < len(axes) and not is_matlab):
        raise ValueError(
            f"{what} has {len(shape)} axes, {shape}, but --axes (axes= in Python) gives it "
            f"{len(axes)}: {','.join(axes)}. Name each axis once. {NAMES_HELP}"
        )
    return kept + (1,) * (len(axes) - len(kept))


def arrange(array: np.ndarray, axes: Axes, order: Axes = LINK) -> np.ndarray:
    """`array` with its draw axes first, then those of `order`. One left unnamed has size 1."""
    axes += tuple(name for name in order if name not in axes)
    array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    draws = [position for position, name in enumerate(axes) if name == DRAW]
    return array.transpose(draws + [axes.index(name) for name in order])
