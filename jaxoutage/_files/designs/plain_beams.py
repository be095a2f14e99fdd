"""Beams that another program saved as plain arrays or cells, fitted to their channel.

The channel gives the numbers of draws, users and antennas, so the order of the axes can usually be
found by trying the usual ones.
"""

import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from jaxoutage._files import axes as names
from jaxoutage._files.axes import DRAW, Axes
from jaxoutage._files.containers.archive import Archive
from jaxoutage._files.containers.cells import Cell
from jaxoutage._model import padding
from jaxoutage._model.beams import serving_antennas
from jaxoutage._model.channel import Channel
from jaxoutage._numerics.checks import Shape

_USER, _ANTENNA, _STREAM = _COLUMNS = ("user", "antenna", "stream")

# In these orders, `draw` stands for all of the channel's draw axes, or for none if the draws share
# their beams. A cell has two orders: that of its own axes, and that of its blocks'.
_ARRAYS = ((DRAW, *_COLUMNS), (_ANTENNA, _STREAM, _USER, DRAW), (_ANTENNA, _USER, DRAW))
_ONE_STREAM = ((DRAW, _USER, _ANTENNA), (DRAW, _ANTENNA, _USER), (_USER, _ANTENNA, DRAW))
_CELLS = (
    ((_USER,), (_ANTENNA, _STREAM, DRAW)),
    ((_USER,), (_ANTENNA, DRAW)),
    ((_USER, DRAW), (_ANTENNA, _STREAM)),
    ((DRAW, _USER), (_ANTENNA, _STREAM)),
    ((DRAW,), (_ANTENNA, _STREAM, _USER)),
    ((DRAW,), (_ANTENNA, _USER)),
    ((_USER,), (DRAW, _ANTENNA, _STREAM)),
)


class _Side(NamedTuple):
    """`tx` or `rx` as it is stored.

    Attributes:
        is_stored: shaped like `values`, and 0 where a cell's block was padded with zeros.
        cell_axes: how many of the leading axes are a cell's.
        antennas: the number that the channel requires of each user's beams.
    """

    name: str
    values: np.ndarray
    is_stored: np.ndarray
    cell_axes: int
    antennas: padding.Counts


def fit_beams(archive: Archive, channel: Channel, axes: str | None) -> list[np.ndarray]:
    """tx [..., K, Nt, d] and rx [..., K, Nr, d], read in the order `axes` or else a usual one."""
    sides, batch = [_read_side(archive, "tx", serving_antennas(channel))], channel.batch_shape
    if archive.has("rx"):
        sides.append(_read_side(archive, "rx", channel.rx_antennas))
    elif max(channel.rx_antennas) > 1:
        raise ValueError(
            f"it has no rx, but receivers have up to {max(channel.rx_antennas)} antennas. Save "
            "their beams as rx, in the order of tx."
        )
    orders = _usual_orders(archive, sides[0], batch)
    if axes is not None:  # the names of a channel's axes, such as tx_antenna, are accepted too
        orders = [names.parse_axes(re.sub(r"\b[tr]x_", "", axes), _COLUMNS, "--beam-axes")]
    fitting = {order: found for order in orders if (found := _fit(sides, order, batch))}
    if not fitting:
        raise ValueError(_why_none_fits(sides, batch, None if axes is None else orders[0]))

    def is_exact(order: Axes) -> bool:
        """Whether the axes of size 1 in tx are also where this order puts them."""
        trim = names.without_trailing_ones if archive.is_matlab else tuple
        return trim(sides[0].values.shape) == trim(_full_shape(sides[0], order, batch))

    order, *others = list(filter(is_exact, fitting)) or fitting
    beams = fitting[order]
    same = functools.partial(np.array_equal, equal_nan=True)
    if others := [other for other in others if not all(map(same, fitting[other], beams))]:
        choices = " or ".join(f"--beam-axes {','.join(choice)}" for choice in [*others, order])
        archive.warnings.append(
            f"tx of shape {sides[0].values.shape} was read as {','.join(order)}, but another order "
            f"fits too. Settle it with {choices}."
        )
    for side, columns in zip(sides, beams, strict=True):
        _require_own_antennas(side, order, batch, columns)
    return beams if len(sides) == 2 else [*beams, np.ones_like(beams[0][..., :1, :])]


def _read_side(archive: Archive, name: str, antennas: padding.Counts) -> _Side:
    values = archive.read(name)
    if not values.size:
        raise ValueError(f"{name} is empty. Save a beam for each user.")
    if values.dtype != object:
        return _Side(name, values, np.broadcast_to(1, values.shape), 0, antennas)
    cell = Cell.of(name, values)
    if empty := [position for position, block in enumerate(cell.blocks) if not block.size]:
        cure = "Store zeros for a user who is off, or NaN for a draw that failed."
        archive.warnings.append(f"{cell.label(empty[0])} is empty. {cure}")
    ones = cell._replace(blocks=[np.ones(block.shape) for block in cell.blocks])
    return _Side(name, cell.padded(archive), ones.padded(archive), len(cell.outer_shape), antennas)


def _usual_orders(archive: Archive, tx: _Side, batch: Shape) -> list[Axes]:
    """The orders in which people save beams, the likeliest first."""

    def with_draws(order: Axes, count: int) -> Axes:
        return sum(((name,) * (count if name == DRAW else 1) for name in order), ())

    # A single draw may or may not have an axis, and beams without one serve every draw.
    counts = dict.fromkeys([len(batch), len(_squeezed(batch)), 0, 1])
    if tx.cell_axes:
        split = [(with_draws(a, n), with_draws(b, n)) for n in counts for a, b in _CELLS]
        return [outer + inner for outer, inner in split if len(outer) == tx.cell_axes]
    # A plain matrix from MATLAB most likely has a column for each user.
    orders: list[Axes] = [*_ARRAYS[:: -1 if archive.is_matlab and tx.values.ndim == 2 else 1]]
    # Where MATLAB may have dropped the stream axis, the rarer orders would only cause needless
    # warnings, so they are tried only if the users' axis is evident.
    if archive.keeps_trailing_axes or tx.values.shape.count(len(tx.antennas)) == 1:
        orders += _ONE_STREAM
    return [with_draws(order, count) for count in counts for order in orders]


def _fit(sides: list[_Side], order: Axes, batch: Shape) -> list[np.ndarray]:
    """Each side as [..., K, antennas, d], or an empty list if this order does not fit them all."""
    if any(_full_shape(side, order, batch) is None for side in sides):
        return []
    found = [_as_columns(side, side.values, order, batch) for side in sides]
    return found if found[0].shape[-1] == found[-1].shape[-1] else []


def _full_shape(side: _Side, order: Axes, batch: Shape) -> Any:
    """The shape that `order` needs. None if the stored one differs by more than axes of size 1."""
    count = order.count(DRAW)
    draws = batch if count == len(batch) else _squeezed(batch) if count else ()
    sizes = {_USER: len(side.antennas), _ANTENNA: max(side.antennas)}
    sizes[_STREAM] = side.values.size // max(math.prod((*draws, *sizes.values())), 1)
    remaining = iter(draws)
    full = tuple(next(remaining, 1) if name == DRAW else sizes[name] for name in order)
    has_all = len(draws) <= count and all(sizes[name] == 1 for name in sizes if name not in order)
    is_same = _squeezed(full) == _squeezed(side.values.shape)
    return full if has_all and is_same and sizes[_STREAM] <= sizes[_ANTENNA] else None


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def _as_columns(side: _Side, stored: np.ndarray, order: Axes, batch: Shape) -> np.ndarray:
    """An array with the stored shape of `side`, as [..., K, antennas, d]."""
    array = names.arrange(stored.reshape(_full_shape(side, order, batch)), order, _COLUMNS)
    has_draws = math.prod(array.shape[:-3]) == math.prod(batch)
    return array.reshape((batch if has_draws else ()) + array.shape[-3:])


def _require_own_antennas(side: _Side, order: Axes, batch: Shape, columns: np.ndarray) -> None:
    """Refuse a user's beams that have too few rows, or values beyond that user's antennas."""
    is_short = _as_columns(side, side.is_stored, order, batch)[..., 0] == 0
    is_wrong = np.where(padding.mask(side.antennas), is_short, columns.any(-1))
    if is_wrong[np.isfinite(columns).all((-3, -2, -1))].any():
        raise ValueError(
            f"{side.name}, read as {','.join(order)}, does not match the channel, which gives the "
            f"users' beams {side.antennas} antennas. Give each user one row for each antenna."
        )


def _why_none_fits(sides: list[_Side], batch: Shape, order: Axes | None) -> str:
    stored = " and ".join(f"{side.name} has shape {side.values.shape}" for side in sides)
    shapes = ((*batch, len(side.antennas), max(side.antennas), "d") for side in sides)
    needed = " and ".join(f"[{', '.join(map(str, shape))}]" for shape in shapes)
    fault = f"as {','.join(order)} that does not fit" if order else "no usual order of that fits"
    return (
        f"{stored}, and {fault} the channel, which needs {needed} as {','.join(_ARRAYS[0])}, with "
        "no more streams d than antennas. Check that the beams are for this channel, or name their "
        f"axes in the order stored with --beam-axes. {names.list_names(_COLUMNS)}"
    )
