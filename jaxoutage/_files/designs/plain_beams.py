"""Beams saved as plain arrays or cells, fitted to the channel that they are for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxoutage._files.axes import DRAW, Axes, without_trailing_ones
from jaxoutage._files.containers import cells
from jaxoutage._files.containers.archive import Archive
from jaxoutage._model import padding
from jaxoutage._model.beams import serving_antennas
from jaxoutage._model.channel import Channel
from jaxoutage._numerics.checks import Shape

_USER, _ANTENNA, _STREAM = _COLUMNS = ("user", "antenna", "stream")
_OPTION = "--beam-axes"
_NAMES_HELP = f"The names are {', '.join(_COLUMNS)} and {DRAW}; only {DRAW} may repeat."

# Here one `draw` stands for all of the channel's draw axes, or for none if draws share the beams.
_OURS, _MATLABS = (DRAW, *_COLUMNS), (_ANTENNA, _STREAM, _USER, DRAW)
_PRECODERS = (_ANTENNA, _USER, DRAW)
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
    """`tx` or `rx` as stored, and the antennas that the channel gives each user's beams."""

    name: str
    values: np.ndarray
    is_stored: np.ndarray  # false where a cell's block was padded
    cell_axes: int
    antennas: padding.Counts


def fit_beams(
    archive: Archive, channel: Channel, axes: str | Sequence[str] | None
) -> tuple[np.ndarray, np.ndarray]:
    """tx [..., K, Nt, d] and rx [..., K, Nr, d], in the one usual order that fits the channel."""
    sides = [_read_side(archive, "tx", serving_antennas(channel))]
    if archive.has("rx"):
        sides.append(_read_side(archive, "rx", channel.rx_antennas))
    elif max(channel.rx_antennas) > 1:
        raise ValueError(
            f"it has no rx, but receivers have up to {max(channel.rx_antennas)} antennas. Save "
            "their beams as rx, in the order of tx."
        )
    batch = channel.batch_shape
    orders = [_parse(axes)] if axes is not None else _usual_orders(archive, sides[0], batch)
    readings = _readings(archive, sides, orders, batch, is_strict=True)
    readings = readings or _readings(archive, sides, orders, batch, is_strict=False)
    if not readings:
        raise ValueError(_misfit(sides, batch, None if axes is None else orders[0]))
    (order, columns), *others = readings.items()
    if rivals := [other for other, found in others if not _is_same(found, columns)]:
        archive.doubt(
            f"tx of shape {sides[0].values.shape} was read as {','.join(order)}, but another order "
            f"fits too. Settle it with {' or '.join(map(_spell, [*rivals, order]))}."
        )
    for side, array in zip(sides, columns, strict=True):
        _require_own_antennas(side, order, array)
    tx = columns[0]
    return tx, columns[1] if len(sides) == 2 else np.ones((*tx.shape[:-2], 1, tx.shape[-1]))


def _parse(axes: str | Sequence[str]) -> Axes:
    parts = axes.split(",") if isinstance(axes, str) else axes
    names = tuple(str(part).strip().removeprefix("tx_").removeprefix("rx_") for part in parts)
    for name in names:
        if name != DRAW and (name not in _COLUMNS or names.count(name) > 1):
            fault = "repeats" if name in _COLUMNS else "has the unknown name"
            raise ValueError(f"{_OPTION} {fault} {name!r}. {_NAMES_HELP}")
    return names


def _spell(order: Axes) -> str:
    return f"{_OPTION} {','.join(order)}"


def _read_side(archive: Archive, name: str, antennas: padding.Counts) -> _Side:
    values = archive.read(name)
    if not values.size:
        raise ValueError(f"{name} is empty. Save a beam for each user.")
    if values.dtype != object:
        return _Side(name, values, np.broadcast_to(True, values.shape), 0, antennas)
    cell = cells.flatten(name, values)
    cells.require_filled(cell, "Store zeros for a user who is off, or NaN for a draw that failed.")
    ones = np.fromiter((np.ones(block.shape) for block in cell.blocks.flat), object)
    is_stored = cell._replace(blocks=ones.reshape(cell.blocks.shape)).padded(archive) > 0
    return _Side(name, cell.padded(archive), is_stored, len(cell.outer_shape), antennas)


def _usual_orders(archive: Archive, tx: _Side, batch: Shape) -> list[Axes]:
    """The orders in which people save beams, the likeliest first."""

    def with_draws(order: Axes, count: int) -> Axes:
        return sum(((name,) * (count if name == DRAW else 1) for name in order), ())

    # One draw may or may not have an axis, and beams with none serve every draw.
    counts = dict.fromkeys([len(batch), sum(size > 1 for size in batch), 0, 1])
    if tx.cell_axes:
        split = [(with_draws(a, n), with_draws(b, n)) for n in counts for a, b in _CELLS]
        return [outer + inner for outer, inner in split if len(outer) == tx.cell_axes]
    orders: list[Axes] = [_OURS, _MATLABS, _PRECODERS]
    if archive.is_matlab and tx.values.ndim == 2:
        orders.reverse()  # a lone matrix has a column for each user
    # Once MATLAB has dropped the stream axis, the rarer orders cast no doubt on the usual ones.
    if archive.keeps_trailing_axes or tx.values.shape.count(len(tx.antennas)) == 1:
        orders += _ONE_STREAM
    return [with_draws(order, count) for count in counts for order in orders]


def _readings(
    archive: Archive, sides: list[_Side], orders: list[Axes], batch: Shape, is_strict: bool
) -> dict[Axes, list[np.ndarray]]:
    """The orders that fit. Strictly, tx has its axes of size 1 where the order puts them."""
    found = {}
    for order in orders:
        full = [_full_shape(side, order, batch) for side in sides]
        if None in full:
            continue
        shape, wanted = sides[0].values.shape, full[0] or ()
        if archive.is_matlab:
            shape, wanted = without_trailing_ones(shape), without_trailing_ones(wanted)
        if is_strict and shape != wanted:
            continue
        columns = [
            _as_columns(side.values.reshape(size or ()), order, batch)
            for side, size in zip(sides, full, strict=True)
        ]
        if len({array.shape[-1] for array in columns}) == 1:
            found[order] = columns
    return found


def _full_shape(side: _Side, order: Axes, batch: Shape) -> Shape | None:
    """The shape that `order` asks for, if the stored one differs only by axes of size 1."""
    count = order.count(DRAW)
    draws = batch if count == len(batch) else _squeezed(batch)[: None if count else 0]
    if len(draws) > count:
        return None
    draws += (1,) * (count - len(draws))
    sizes = {_USER: len(side.antennas), _ANTENNA: max(side.antennas)}
    sizes[_STREAM] = side.values.size // max(math.prod((*draws, *sizes.values())), 1)
    if sizes[_STREAM] > sizes[_ANTENNA] or any(sizes[n] != 1 for n in sizes if n not in order):
        return None
    remaining = iter(draws)
    full = tuple(next(remaining) if name == DRAW else sizes[name] for name in order)
    return full if _squeezed(full) == _squeezed(side.values.shape) else None


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def _as_columns(array: np.ndarray, order: Axes, batch: Shape) -> np.ndarray:
    order += tuple(name for name in _COLUMNS if name not in order)
    array = array.reshape(array.shape + (1,) * (len(order) - array.ndim))
    array = np.moveaxis(array, [order.index(name) for name in _COLUMNS], (-3, -2, -1))
    has_draws = math.prod(array.shape[:-3]) == math.prod(batch)
    return array.reshape((batch if has_draws else ()) + array.shape[-3:])


def _is_same(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True))


def _require_own_antennas(side: _Side, order: Axes, columns: np.ndarray) -> None:
    own = padding.mask(side.antennas)
    batch = columns.shape[:-3]
    is_stored = side.is_stored.reshape(_full_shape(side, order, batch) or ())
    is_short = own & ~_as_columns(is_stored, order, batch)[..., 0]
    is_long = ~own & (np.nan_to_num(columns) != 0).any(-1)
    is_wrong = (is_short | is_long) & np.isfinite(columns).all((-3, -2, -1))[..., None, None]
    if is_wrong.any():
        raise ValueError(
            f"{side.name}, read as {','.join(order)}, does not match the channel, which gives the "
            f"users' beams {side.antennas} antennas. Give each user one row for each antenna."
        )


def _misfit(sides: list[_Side], batch: Shape, order: Axes | None) -> str:
    stored = " and ".join(f"{side.name} has shape {side.values.shape}" for side in sides)
    sizes = [(len(side.antennas), max(side.antennas)) for side in sides]
    ours = " and ".join(f"[{', '.join(map(str, (*batch, *size)))}, d]" for size in sizes)
    fault = f"as {','.join(order)} that does not fit" if order else "no usual order of that fits"
    return (
        f"{stored}, and {fault} the channel, which needs {ours} as {','.join(_OURS)}, with no "
        f"more streams d than antennas. Check that the beams are for this channel, or name their "
        f"axes in the order stored with {_OPTION}. {_NAMES_HELP}"
    )
