"""The names of an array's axes, and moving those axes into the order that the library uses."""

from collections.abc import Sequence

import numpy as np

from jaxoutage._numerics.checks import Shape

Axes = tuple[str, ...]

DRAW, PARTS = "draw", "real_imag"
USERS = ("rx_user", "tx_user")
ANTENNAS = ("rx_antenna", "tx_antenna")
LINK = USERS + ANTENNAS


def list_names(known: Axes) -> str:
    return f"The names are {', '.join(known)} and {DRAW}; only {DRAW} may repeat."


def parse_axes(axes: str | Sequence[str], known: Axes, option: str) -> Axes:
    """Check names given as a sequence or joined by commas. `option` is what errors call them."""
    parts = axes.split(",") if isinstance(axes, str) else axes
    if not isinstance(parts, Sequence):
        raise ValueError(f"{option} must list names, not {axes!r}. {list_names(known)}")
    names = tuple(str(part).strip() for part in parts)
    for name in names:
        if name != DRAW and (name not in known or names.count(name) > 1):
            fault = "repeats" if name in known else "has the unknown name"
            raise ValueError(f"{option} {fault} {name!r}. {list_names(known)}")
    return names


def without_trailing_ones(shape: Shape) -> Shape:
    return without_trailing_ones(shape[:-1]) if shape[-1:] == (1,) else shape


def with_rank(shape: Shape, rank: int) -> Shape:
    """`shape` cut to `rank` axes, or extended by axes of size 1, such as those MATLAB drops."""
    return (shape + (1,) * rank)[:rank]


def arrange(array: np.ndarray, axes: Axes, order: Axes) -> np.ndarray:
    """Transpose an array with these `axes` to its draw axes followed by `order`.

    A name of `order` that is not in `axes` becomes an axis of size 1.
    """
    axes += tuple(name for name in order if name not in axes)
    draws = [position for position, name in enumerate(axes) if name == DRAW]
    full = array.reshape(with_rank(array.shape, len(axes)))
    return full.transpose(draws + [axes.index(name) for name in order])
