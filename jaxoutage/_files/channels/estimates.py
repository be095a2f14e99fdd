"""Read the channel estimate, from an array or a cell, and put its axes in order."""

import math
from typing import NamedTuple

import numpy as np

from jaxoutage._files.axes import (
    ANTENNAS,
    DRAW,
    LINK,
    PARTS,
    USERS,
    Axes,
    arrange,
    named_shape,
    spell_option,
)
from jaxoutage._files.channels import orders
from jaxoutage._files.channels.contents import Contents, last_name
from jaxoutage._files.channels.orders import Reading, Serving
from jaxoutage._files.containers import cells
from jaxoutage._files.containers.archive import Archive
from jaxoutage._model import padding
from jaxoutage._numerics.checks import Shape


class Estimate(NamedTuple):
    """Links [..., K, L, Nr, Nt] and the axes they had. Only a cell gives the rest."""

    links: np.ndarray
    axes: Axes
    grid: Reading = Reading((), ())  # the cell's own axes
    rx_antennas: padding.Counts | None = None
    tx_antennas: padding.Counts | None = None


def read_estimate(contents: Contents, name: str, axes: Axes | None, serving: Serving) -> Estimate:
    archive, array = contents.archive, contents.read(name)
    if not array.size:
        raise ValueError(f"{name} is empty, with shape {array.shape}. Save at least one draw.")
    if array.dtype == object:
        return _from_cell(archive, cells.flatten(name, array), axes, serving)
    if axes is None:
        reading = _own_reading(archive, name, array, serving)
    else:
        reading = Reading(axes, named_shape(name, array.shape, axes, archive.is_matlab))
    _require_fit(name, array.shape, reading, serving)
    # Naming the very order that an `estimate` has anyway says that it is meant.
    if axes is None or not _is_ours(name, axes):
        _doubt_parts(archive, name, array, reading, serving)
    return Estimate(_as_links(name, array, reading), reading.axes)


def _is_ours(name: str, axes: Axes) -> bool:
    return last_name(name) == "estimate" and axes == orders.our_order(len(axes))


def _own_reading(archive: Archive, name: str, array: np.ndarray, serving: Serving) -> Reading:
    """Our own order, which only `estimate` is taken to have. MATLAB may have dropped axes."""
    shape, is_ours = array.shape, last_name(name) == "estimate"
    ranks = {len(shape), *((4, 5) if archive.is_matlab else ())}
    readings = [Reading.of(orders.our_order(n), shape) for n in sorted(ranks) if n >= 4 and is_ours]
    readings = [r for r in readings if len(r.axes) >= len(shape) and r.fits(serving)]
    # A downlink's [K, Nt] must not pass for single antennas, most of them idle.
    readings = [r for r in readings if r.shape == shape or not r.has_idle(serving)]
    if not readings:
        wanted = "K, K" if serving is None else "K, L"
        fault = f"is not [..., {wanted}, Nr, Nt]" if is_ours else "does not show its axis order"
        fault += "" if serving is None or not is_ours else " for this serving"
        advice = orders.advice((), shape, archive.is_matlab, array.dtype == float, serving)
        raise ValueError(
            f"{name} has shape {shape}, which {fault}. Name its axes in the order stored. {advice}"
        )
    ours, rivals = readings[0], orders.rivals(readings[0], shape, archive.is_matlab, serving)
    if len(readings) > 1 and not (archive.keeps_trailing_axes and ours.shape == shape):
        raise ValueError(
            f"{name} has shape {shape}, and since MATLAB drops trailing axes of size 1, that could "
            f"be one draw or {shape[0]}. Pass {', or '.join(map(str, readings + rivals))}."
        )
    if rivals:
        archive.doubt(
            f"{name} of shape {shape} was read as {ours.sizes()}, but another usual order fits. "
            f"Settle it with {', or '.join(map(str, rivals))}, or keep this reading with "
            f"{spell_option(ours.axes)}."
        )
    return ours


def _doubt_parts(
    archive: Archive,
    name: str,
    array: np.ndarray,
    reading: Reading,
    serving: Serving,
    is_cell: bool = False,
) -> None:
    """A real array's two draws may be parts, and so may two antennas on its last axis."""
    if array.dtype != float or PARTS in reading.axes:
        return
    places = [place for place, axis in enumerate(reading.axes) if axis == DRAW]
    if not is_cell and array.ndim > 2 and reading.axes[: array.ndim][-1] in ANTENNAS:
        places.append(len(reading.axes[: array.ndim]) - 1)
    for place in places:
        if reading.shape[place] == 2 and array.take(1, place).any():
            stored = Reading(reading.axes[: array.ndim], reading.shape[: array.ndim])
            other = orders.with_parts(stored, place, archive.is_matlab, serving)
            is_ours = not is_cell and _is_ours(name, reading.axes)
            cure = f"pass {spell_option(reading.axes)}" if is_ours else "save it as complex"
            archive.doubt(
                f"{name} is real, and was read as {reading.sizes()}, but an axis of size 2 may "
                f"hold real and imaginary parts. If so, pass {other}. If not, {cure}."
            )


def _as_links(name: str, array: np.ndarray, reading: Reading) -> np.ndarray:
    array = array.reshape(reading.shape)
    if PARTS not in reading.axes:
        return arrange(array, reading.axes)
    if reading.size(PARTS) != 2 or np.iscomplexobj(array):
        raise ValueError(
            f"{PARTS} names an axis of size 2 in a real array, but {name} is {array.dtype} with "
            f"size {reading.size(PARTS)} there. Check --axes (axes= in Python)."
        )
    return np.ascontiguousarray(arrange(array, reading.axes, (*LINK, PARTS))).view(complex)[..., 0]


def _require_fit(name: str, shape: Shape, reading: Reading, serving: Serving) -> None:
    if reading.fits(serving):
        return
    users, transmitters = map(reading.size, USERS)
    if serving is None:
        need = "without --serving (serving= in Python) they must come in pairs"
    else:
        need = f"serving has {len(serving)} entries and needs {max(serving) + 1} transmitter(s)"
    raise ValueError(
        f"{name} has shape {shape}, which as {','.join(reading.axes)} gives {users} receivers and "
        f"{transmitters} transmitters, but {need}. Check --axes (axes= in Python), and that "
        "--serving gives each user's transmitter, counted from 0."
    )


def _from_cell(archive: Archive, cell: cells.Cell, axes: Axes | None, serving: Serving) -> Estimate:
    cells.require_filled(cell, "For a link with no signal, store zeros(Nr, Nt).")
    grid, inner = _cell_axes(cell, axes, serving)
    block = named_shape(f"each block of {cell.name}", cell.block_shape, inner, is_matlab=True)
    reading = Reading(grid.axes + inner, grid.shape + block)
    _require_fit(cell.name, cell.outer_shape, reading, serving)
    counts = _antenna_counts(cell, grid, reading)
    array = cell.padded(archive).reshape(reading.shape)
    _doubt_parts(archive, cell.name, array, reading, serving, is_cell=True)
    return Estimate(_as_links(cell.name, array, reading), reading.axes, grid, *counts)


def _cell_axes(cell: cells.Cell, axes: Axes | None, serving: Serving) -> tuple[Reading, Axes]:
    """The names and sizes of the cell's own axes, and the names of its blocks'."""
    names = axes or _evident_axes(cell, serving)
    *above, last = cell.levels
    outer = cell.outer_shape
    if names and not above and len(last) == 2 and not set(names) & set(USERS):
        is_of_draws = names[0] == DRAW and 1 in last and last != (1, 1)
        names = names if is_of_draws else USERS + names
    # A row or a column is one axis, unless it is named as the links of one user or transmitter.
    start = len(outer) - 1
    if 1 in last and len(last) == 2 and set(names[start : start + 2]) == set(USERS):
        is_in_blocks = len(names) == len(outer) + len(cell.block_shape) > start + 3
        outer = outer if is_in_blocks else outer[:-1] + last
    if len(names) >= len(outer) and set(names[: len(outer)]) <= {DRAW, *USERS}:
        return Reading(names[: len(outer)], outer), names[len(outer) :]
    is_real = not any(map(np.iscomplexobj, cell.blocks.flat))
    advice = orders.advice(cell.outer_shape, cell.block_shape, True, is_real, serving)
    raise ValueError(
        f"{cell.name} is a cell of shape {' of '.join(map(str, cell.levels))} with blocks such as "
        f"{cell.block_shape}. Name the cell's axes, of which a row or column has one, and then its "
        f"blocks'. {advice}"
    )


def _evident_axes(cell: cells.Cell, serving: Serving) -> Axes:
    """Those of matrices in H{k, i}, H{n}{k, i} or H{k, i}{n}. Any other cell has none."""
    tables = [level for level in cell.levels if 1 not in level or len(cell.levels) == 1]
    if len(cell.block_shape) > 2 or len(tables) != 1 or max(map(len, cell.levels)) > 2:
        return ()
    links = Reading(USERS, tables[0])
    if not links.fits(serving) or links.has_idle(serving):
        return ()
    return sum((USERS if level in tables else (DRAW,) for level in cell.levels), ()) + ANTENNAS


def _antenna_counts(cell: cells.Cell, grid: Reading, reading: Reading) -> list[padding.Counts]:
    """Each receiver's and transmitter's antennas, the only sizes in which blocks may differ."""
    inner = reading.axes[len(grid.axes) :]
    sizes = cell.sizes(len(inner)).reshape(*grid.shape, len(inner))
    places = np.indices(grid.shape)
    expected = np.broadcast_to(sizes[(0,) * len(grid.shape)], sizes.shape).copy()
    counts = []
    for user, antenna in zip(USERS, ANTENNAS, strict=True):
        own = np.full(reading.size(user), reading.size(antenna))
        if user in grid.axes and antenna in inner:
            each = np.arange(len(own))
            direct = [each % n if a in USERS else 0 for a, n in zip(*grid, strict=True)]
            own = sizes[*direct, inner.index(antenna)]
            expected[..., inner.index(antenna)] = own[places[grid.axes.index(user)]]
        counts.append(tuple(own.tolist()))
    expected = expected.reshape(math.prod(grid.shape), -1)
    if (is_wrong := (sizes.reshape(expected.shape) != expected).any(-1)).any():
        position = int(is_wrong.argmax())
        raise ValueError(
            f"{cell.label(position)} has shape {cell.blocks.flat[position].shape}, but the direct "
            f"links of the first draw call for {tuple(expected[position].tolist())}. The cell was "
            f"read as {','.join(reading.axes)}: if its order is another, pass that as --axes "
            "(axes= in Python)."
        )
    return counts
