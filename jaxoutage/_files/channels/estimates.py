"""Read the channel estimate, from an array or a cell, and put its axes in Channel's order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxoutage._files import axes as names
from jaxoutage._files.axes import ANTENNAS, DRAW, LINK, PARTS, USERS, Axes, arrange
from jaxoutage._files.channels import orders
from jaxoutage._files.channels.contents import Contents, last_name
from jaxoutage._files.channels.orders import NamedShape, Serving
from jaxoutage._files.containers.archive import Archive
from jaxoutage._files.containers.cells import Cell
from jaxoutage._numerics.checks import Shape

AXES_OPTION = "--axes (axes= in Python)"


class Estimate(NamedTuple):
    """The estimate, and what the other variables need to know of how it was stored.

    Attributes:
        links: [..., K, L, Nr, Nt].
        axes: the names of the axes as stored.
        positions: [..., K or 1, L or 1], which block of the cell holds each link. The leading axes
            are the draw axes of the cell itself. A plain array counts as one block.
        antennas: of each receiver and each transmitter, if a cell's blocks show them.
    """

    links: np.ndarray
    axes: Axes
    positions: np.ndarray = np.zeros((1, 1), int)
    antennas: tuple[Shape, ...] = ((), ())


def read_estimate(contents: Contents, name: str, axes: Axes | None, serving: Serving) -> Estimate:
    archive, array = contents.archive, contents.read(name)
    if not array.size:
        raise ValueError(f"{name} is empty, with shape {array.shape}. Save at least one draw.")
    if array.dtype == object:
        try:
            return _from_cell(archive, Cell.of(name, array), axes, serving)
        except ValueError as error:
            raise ValueError(f"{error}{_how_to_pick_entry(contents, name, array)}") from None
    if axes is None:
        named = _default_order(archive, name, array, serving)
    else:
        named = NamedShape(axes, _full_shape(name, array.shape, axes, archive.is_matlab))
    _require_fit(name, array.shape, named, serving)
    default = orders.channel_order(len(named.axes)) if last_name(name) == "estimate" else None
    # A user who names the order that `estimate` has anyway confirms that this order is meant.
    if axes is None or axes != default:
        cure = f"pass {named.as_option()}" if named.axes == default else "save it as complex"
        for message in _may_be_parts(array, named, archive.is_matlab, serving, array.ndim > 2):
            archive.warnings.append(f"{name} {message} If not, {cure}.")
    return Estimate(_as_links(name, array, named), named.axes)


def _default_order(archive: Archive, name: str, array: np.ndarray, serving: Serving) -> NamedShape:
    """Channel's order, which is assumed only for a variable called `estimate`."""
    shape, is_estimate = array.shape, last_name(name) == "estimate"
    # If MATLAB dropped trailing axes of size 1, the array had more axes than it shows.
    ranks = sorted(n for n in {len(shape), *(4, 5) * archive.is_matlab} if n >= max(4, len(shape)))
    found = [NamedShape.of(orders.channel_order(rank), shape) for rank in ranks if is_estimate]
    # A downlink's [K, Nt] must not be mistaken for Nt transmitters, most of them idle.
    found = [named for named in found if named.fits(serving, allow_idle=named.shape == shape)]
    if not found:
        wanted = "K, K, Nr, Nt]" if serving is None else "K, L, Nr, Nt] for this serving"
        fault = f"is not [..., {wanted}" if is_estimate else "does not show its axis order"
        advice = orders.advice((), shape, archive.is_matlab, array.dtype == float, serving)
        raise ValueError(
            f"{name} has shape {shape}, which {fault}. Name its axes in the order stored. {advice}"
        )
    named, others = found[0], orders.alternatives(found[0], shape, archive.is_matlab, serving)
    if len(found) > 1 and not (archive.keeps_trailing_axes and named.shape == shape):
        raise ValueError(
            f"{name} has shape {shape}, and since MATLAB drops trailing axes of size 1, that could "
            f"be one draw or {shape[0]}. Pass {orders.offer(found + others)}."
        )
    if others:
        archive.warnings.append(
            f"{name} of shape {shape} was read as {named.describe_sizes()}, but another usual "
            f"order fits. Settle it with {orders.offer(others)}, or keep this reading with "
            f"{named.as_option()}."
        )
    return named


def _full_shape(what: str, shape: Shape, axes: Axes, is_matlab: bool) -> Shape:
    """`shape` with one size for each name, which restores the axes that MATLAB dropped."""
    rank = max(len(names.without_trailing_ones(shape)), len(axes)) if is_matlab else len(shape)
    if rank != len(axes):
        raise ValueError(
            f"{what} has {len(shape)} axes, {shape}, but {AXES_OPTION} gives it {len(axes)}: "
            f"{','.join(axes)}. Name each axis once. {names.list_names(orders.NAMES)}"
        )
    return names.with_rank(shape, rank)


def _require_fit(name: str, shape: Shape, named: NamedShape, serving: Serving) -> None:
    """Check the numbers of users and transmitters. A single transmitter needs no `serving`."""
    users, transmitters = map(named.size, USERS)
    if named.fits(serving, allow_idle=True) or (serving is None and transmitters == 1):
        return
    need = "without --serving (serving= in Python) they must come in pairs"
    if serving is not None:
        need = f"serving has {len(serving)} entries and needs {max(serving) + 1} transmitter(s)"
    raise ValueError(
        f"{name} has shape {shape}, which as {','.join(named.axes)} gives {users} receivers and "
        f"{transmitters} transmitters, but {need}. Check {AXES_OPTION}, and that --serving gives "
        "each user's transmitter, counted from 0."
    )


def _may_be_parts(
    array: np.ndarray, named: NamedShape, is_matlab: bool, serving: Serving, or_antennas: bool
) -> Iterator[str]:
    """Warn of each draw axis of size 2 in a real array: it may hold real and imaginary parts.

    With `or_antennas`, a last axis of two antennas is suspected too.
    """
    stored = NamedShape(named.axes[: array.ndim], named.shape[: array.ndim])
    is_real = array.dtype == float and PARTS not in named.axes
    for place, (axis, size) in enumerate(zip(*stored, strict=True)):
        is_last_antenna = or_antennas and axis in ANTENNAS and place + 1 == len(stored.axes)
        is_suspect = is_real and size == 2 and (axis == DRAW or is_last_antenna)
        if is_suspect and array.take(1, place).any():
            other = orders.offer([orders.with_parts(stored, place, is_matlab, serving)])
            yield (
                f"is real, and was read as {named.describe_sizes()}, but an axis of size 2 may "
                f"hold real and imaginary parts. If so, pass {other}."
            )


def _as_links(name: str, array: np.ndarray, named: NamedShape) -> np.ndarray:
    array = array.reshape(named.shape)
    if PARTS not in named.axes:
        return arrange(array, named.axes, LINK)
    if named.size(PARTS) != 2 or np.iscomplexobj(array):
        raise ValueError(
            f"{PARTS} names an axis of size 2 in a real array, but {name} is {array.dtype} with "
            f"size {named.size(PARTS)} there. Check {AXES_OPTION}."
        )
    return np.ascontiguousarray(arrange(array, named.axes, orders.NAMES)).view(complex)[..., 0]


def _from_cell(archive: Archive, cell: Cell, axes: Axes | None, serving: Serving) -> Estimate:
    outer, inner = _cell_axes(cell, axes or _default_cell_axes(cell, serving), serving)
    positions = arrange(np.arange(len(cell.blocks)).reshape(outer.shape), outer.axes, USERS)
    first = cell.first_full_draw(positions, "For a link with no signal, store zeros(Nr, Nt).")
    block = _full_shape(f"each block of {cell.name}", cell.block_shape, inner, is_matlab=True)
    named = NamedShape(outer.axes + inner, outer.shape + block)
    _require_fit(cell.name, cell.outer_shape, named, serving)

    # Blocks may differ only in their antennas, and only between users or between transmitters.
    # The direct links of the first draw set those numbers.
    sizes, antennas = cell.sizes(len(inner)), []
    expected = np.tile(sizes[first[0, 0]], (*first.shape, 1))
    for side, (user, antenna) in enumerate(zip(USERS, ANTENNAS, strict=True)):
        counts = np.full(named.size(user), named.size(antenna))
        if user in outer.axes and antenna in inner:
            direct = first[tuple(np.arange(len(counts)) % n for n in first.shape)]
            counts = sizes[direct, inner.index(antenna)]
            expected[..., inner.index(antenna)] = np.expand_dims(counts, 1 - side)
        antennas.append(tuple(counts.tolist()))
    for index in np.argwhere((sizes[positions] != expected).any(-1)):
        if (found := cell.blocks[position := positions[*index]]).size:
            raise ValueError(
                f"{cell.label(position)} has shape {found.shape}, but the direct links of the "
                f"first draw call for {tuple(expected[*index[-2:]].tolist())}. The cell was read "
                f"as {','.join(named.axes)}: if its order is another, pass that as {AXES_OPTION}."
            )
    array = cell.padded(archive).reshape(named.shape)
    for message in _may_be_parts(array, named, True, serving, or_antennas=False):
        archive.warnings.append(f"{cell.name} {message} If not, save it as complex.")
    return Estimate(_as_links(cell.name, array, named), named.axes, positions, tuple(antennas))


def _cell_axes(cell: Cell, axes: Axes, serving: Serving) -> tuple[NamedShape, Axes]:
    """Split `axes` into those of the cell itself, with their sizes, and those of its blocks."""
    *above, last = cell.levels
    outer = cell.outer_shape
    # The user may leave out a leading rx_user,tx_user, unless the cell is a vector of draws.
    if axes and not above and len(last) == 2 and not set(axes) & set(USERS):
        is_of_draws = axes[0] == DRAW and 1 in last and last != (1, 1)
        axes = axes if is_of_draws else USERS + axes
    # A row or a column is one axis, unless it is named as the links of one user or transmitter.
    start = len(outer) - 1
    if 1 in last and len(last) == 2 and set(axes[start : start + 2]) == set(USERS):
        is_in_blocks = len(axes) == len(outer) + len(cell.block_shape) > start + 3
        outer = outer if is_in_blocks else outer[:-1] + last
    if len(axes) >= len(outer) and set(axes[: len(outer)]) <= {DRAW, *USERS}:
        return NamedShape(axes[: len(outer)], outer), axes[len(outer) :]
    is_real = not any(map(np.iscomplexobj, cell.blocks))
    advice = orders.advice(cell.outer_shape, cell.block_shape, True, is_real, serving)
    raise ValueError(
        f"{cell.name} is a cell of shape {' of '.join(map(str, cell.levels))} with blocks such as "
        f"{cell.block_shape}. Name the cell's axes, of which a row or column has one, and then its "
        f"blocks'. {advice}"
    )


def _default_cell_axes(cell: Cell, serving: Serving) -> Axes:
    """The axes of matrices stored as H{k, i}, H{n}{k, i} or H{k, i}{n}. Other cells have none."""
    tables = [level for level in cell.levels if 1 not in level or len(cell.levels) == 1]
    has_matrices = max(map(len, (cell.block_shape, *cell.levels))) <= 2
    if not has_matrices or len(tables) != 1 or not NamedShape(USERS, tables[0]).fits(serving):
        return ()
    return sum((USERS if level in tables else (DRAW,) for level in cell.levels), ()) + ANTENNAS


def _how_to_pick_entry(contents: Contents, name: str, cell: np.ndarray) -> str:
    """A further cure for a cell that cannot be read whole, if its entries differ in shape."""
    if len({entry.shape for entry in cell.flat if entry.size}) < 2:
        return ""
    # The subscript belongs to the outermost cell or struct array on the path.
    paths = (name[:end] for end, letter in enumerate(name + ".") if letter == ".")
    path = next(p for p in paths if contents.has(p) and contents.inspect(p).has_entries)
    subscript = "{1}" if contents.inspect(path).kind == "cell" else "(1)"
    first = name.replace(path, path + subscript, 1)
    return (
        f" If the entries of {path} are separate channels, pick one, such as --variable '{first}' "
        f'(variable="{first}" in Python).'
    )
