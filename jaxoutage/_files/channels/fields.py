"""The fields stored beside an estimate, brought to the shapes that Channel takes.

A field named as in Channel has Channel's axis order, whatever the estimate's. Where the estimate's
order would fit it too and give other values, it is refused.
"""

import math
from typing import Any

import numpy as np

from jaxoutage._files.axes import DRAW, LINK, USERS, Axes, arrange, without_trailing_ones
from jaxoutage._files.channels.contents import Contents
from jaxoutage._files.channels.estimates import Estimate
from jaxoutage._files.containers import cells
from jaxoutage._model import padding
from jaxoutage._numerics.checks import Shape


def read_variance(contents: Contents, name: str, estimate: Estimate) -> np.ndarray:
    """`noise_var` as [..., K] or `error_var` as [..., K, L], with any axis full or 1."""
    batch, links = estimate.links.shape[:-4], estimate.links.shape[-4:-2]
    is_noise = name.endswith("noise_var")
    core = dict(zip(USERS[: 1 if is_noise else 2], links, strict=False))
    array = read_shared(contents, name)
    if array.dtype == object:
        if not contents.is_repeated(name):
            raise ValueError(f"{name} is a cell, but must be numeric. Save cell2mat({name}).")
        return _variance_of_structs(cells.flatten(name, array), estimate, core)
    if array.size == 1:
        return array.reshape(())
    is_vector = array.ndim == (2 if contents.archive.is_matlab else 1) and array.size in array.shape
    is_per_user = is_noise or links[1] == 1
    if is_vector and (contents.archive.is_matlab or (is_per_user and not is_noise)):
        per_draw = batch == (array.size,)
        if array.size != links[0] and per_draw:
            return array.reshape(batch + (1,) * len(core))
        if array.size == links[0]:
            if is_per_user and not (per_draw and array.shape[1:] == (1,)):
                return array.reshape(*core.values())
            cure = "a row, one per receiver" if is_per_user else "a full matrix, receiver first"
            raise ValueError(
                f"{name} is a vector of shape {array.shape}, which could run over more than one "
                f"of the channel's axes. Store {cure}, or one for each draw, with draws first."
            )
    if USERS[1] not in estimate.axes and not is_noise and array.shape == (*batch, links[0]):
        array = array[..., None]  # per user, as in Channel.downlink
    return _fitted(contents, name, array, estimate, core)


def read_correlation(
    contents: Contents, name: str, estimate: Estimate, counts: padding.Counts
) -> np.ndarray | None:
    """[N, N] or [..., K, L, N, N], from an array or a cell. MATLAB's [] is the identity."""
    array = read_shared(contents, name)
    if contents.archive.is_matlab and not array.size:
        return None
    batch, links = estimate.links.shape[:-4], estimate.links.shape[-4:-2]
    matrix = (max(counts),) * 2
    if array.dtype == object:
        cell = cells.flatten(name, array)
        if contents.is_repeated(name):
            return _correlation_of_structs(cell, estimate, counts)
        padded = _correlation_from_cell(cell, links, counts)
        if 1 not in array.shape:
            _require_one_reading(name, padded, USERS, estimate)
        return padded
    if array.shape == matrix:
        return array
    per_user = (links[0], *matrix)
    if links[1] == 1 and array.shape in (per_user, batch + per_user):  # as in Channel.downlink
        array = array[..., None, :, :]
    return _fitted(contents, name, array, estimate, dict(zip(LINK, links + matrix, strict=True)))


def read_antennas(
    contents: Contents, name: str | None, estimate: Estimate, is_rx: bool
) -> padding.Counts:
    """Each receiver's or transmitter's antennas: the file's if it says, else the estimate's."""
    users, size = estimate.links.shape[-4 if is_rx else -3 :: 2]
    from_blocks = estimate.rx_antennas if is_rx else estimate.tx_antennas
    if name is None:
        return from_blocks or (size,) * users
    stored = read_numbers(contents, name).ravel()
    if stored.size not in (1, users) or not np.isin(stored, range(1, size + 1)).all():
        raise ValueError(
            f"{name} must be one whole number or {users}, from 1 to the estimate's {size}, not "
            f"{np.array2string(stored, threshold=8)}. Correct it, or check the order of the axes."
        )
    counts = tuple(int(count) for count in np.broadcast_to(stored.real, users))
    padding.antenna_counts(name, counts, users, size)
    present = padding.mask(counts)
    unused = ~(present[:, None, :, None] if is_rx else present[None, :, None, :])
    if counts != (from_blocks or counts) or np.any(estimate.links, where=unused):
        raise ValueError(
            f"{name} is {counts}, but the estimate has other numbers of antennas. Correct it, or "
            "pad the estimate with zeros."
        )
    return counts


def read_shared(contents: Contents, name: str) -> np.ndarray:
    """A variable. A field that is the same in every struct of an array counts once."""
    array = contents.read(name)
    if array.dtype == object and array.size and contents.is_repeated(name):
        first, *rest = cells.flatten(name, array).blocks.flat
        if all(np.array_equal(first, block) for block in rest):
            return first
    return array


def read_numbers(contents: Contents, name: str) -> np.ndarray:
    """A numeric variable, or a cell of single numbers."""
    array = read_shared(contents, name)
    if array.dtype != object:
        return array
    if not array.size or any(block.size != 1 or block.dtype == object for block in array.flat):
        raise ValueError(f"{name} is a cell, but must be numeric. Save cell2mat({name}).")
    return np.reshape([block.item() for block in array.flat], array.shape)


def _fitted(
    contents: Contents, name: str, array: np.ndarray, estimate: Estimate, core: dict[str, int]
) -> np.ndarray:
    """`array` as [..., *core]. Channel would take a stray axis for more draws, so none may pass."""
    batch, sizes = estimate.links.shape[:-4], tuple(core.values())
    is_matlab = contents.archive.is_matlab
    if not is_matlab and estimate.axes == (DRAW,) * len(batch) + LINK:
        _doubt_more_draws(contents, name, array.shape, batch, sizes)
        return array  # our own layout throughout, so Channel's rules apply
    for draws in ((), batch):
        full, shape = draws + sizes, array.shape
        if is_matlab:
            shape = without_trailing_ones(shape)
            shape += (1,) * (len(full) - len(shape))
        if _fits(shape, full):
            array = array.reshape(shape)
            _require_one_reading(name, array, (DRAW,) * len(draws) + tuple(core), estimate)
            return array
    shared = f"{sizes[-2:]} for all links" if len(core) == 4 else "one value"
    per_draw = f", or {batch + sizes} with the draws first" if batch else ""
    raise ValueError(
        f"{name} has shape {array.shape}, but this channel needs {shared}, or {sizes} with the "
        f"receiver first{per_draw}. Permute it, or check the order of the estimate's axes."
    )


def _doubt_more_draws(
    contents: Contents, name: str, shape: Shape, batch: Shape, sizes: Shape
) -> None:
    own = shape[: -len(sizes)]
    pairs = zip(own[::-1], batch[::-1] + (1,) * len(own), strict=False)
    if (factor := math.prod(mine for mine, theirs in pairs if theirs == 1)) > 1:
        argument = f", or pass it as {name}=" if name in ("noise_var", "error_var") else ""
        contents.archive.doubt(
            f"{name} has shape {shape}, which makes {factor} draws of each of the estimate's "
            f"{math.prod(batch)}. If it runs over the users, save it with shape {sizes}. If those "
            f"draws are meant, repeat the estimate for each{argument}."
        )


def _fits(shape: Shape, full: Shape) -> bool:
    return len(shape) == len(full) and all(n in (1, m) for n, m in zip(shape, full, strict=True))


def _require_one_reading(name: str, array: np.ndarray, axes: Axes, estimate: Estimate) -> None:
    """Refuse if the leading `axes` could also be in the estimate's order, to a different effect."""
    theirs = [axis for axis in estimate.axes if axis in axes]
    theirs += [axis for axis in axes if axis not in theirs]
    order = [position for position, axis in enumerate(theirs) if axis == DRAW]
    order += [theirs.index(axis) for axis in axes if axis != DRAW]
    other = array.transpose(*order, *range(len(axes), array.ndim))
    links = estimate.links.shape[-4:][: len(set(axes) & set(USERS))]
    full = estimate.links.shape[: axes.count(DRAW)] + links
    matrix = array.shape[len(full) :]
    fits = _fits(other.shape[: len(full)], full) and other.shape[len(full) :] == matrix
    if fits and not np.array_equal(other, array, equal_nan=True):
        raise ValueError(
            f"the axes of {name} could be {','.join(axes)} as in Channel, or in the order of the "
            f"estimate's, {','.join(estimate.axes)}. Save both in Channel's order."
        )


def _correlation_from_cell(cell: cells.Cell, links: Shape, counts: padding.Counts) -> np.ndarray:
    name, shape, side = cell.name, cell.blocks.shape, int(cell.name.endswith("tx_corr"))
    if links[1] == 1 and shape == links[::-1]:
        shape = links  # with one transmitter, a row too runs over its users
    if shape not in ((1, 1), (1, len(counts)), (len(counts), 1), links):
        who = "transmitter" if side else "user"
        raise ValueError(
            f"{name} is a cell of shape {shape}, but must hold one matrix, {len(counts)} (one for "
            f"each {who}) or {links[0]} × {links[1]} (one for each link)."
        )
    matrices = _matrices(cell)
    entries: list[Any]
    if shape == links:
        entries = matrices.reshape(links).tolist()
    else:
        entries = np.broadcast_to(matrices, len(counts)).tolist()
    return padding.pad_correlation(name, entries, counts, side, links[1 - side])


def _matrices(cell: cells.Cell) -> np.ndarray:
    """The blocks in one row, with None for an empty one."""
    if len(cell.block_shape) > 2:
        raise ValueError(
            f"the cell {cell.name} holds blocks of shape {cell.block_shape}. Store matrices in it, "
            "or give a correlation for each draw as a numeric array [draws, K, L, N, N]."
        )
    return np.fromiter((block if block.size else None for block in cell.blocks.flat), object)


def _on_links(name: str, values: np.ndarray, estimate: Estimate) -> np.ndarray:
    """One value for each of the structs that hold the estimate, as [..., K, L] with axes of 1."""
    if values.size != math.prod(estimate.grid.shape):
        raise ValueError(
            f"{name} differs between structs that each hold several of the estimate's. Save it "
            "beside the estimate in each, or as one variable."
        )
    arranged = arrange(values.reshape(estimate.grid.shape), estimate.grid.axes, USERS)
    return np.expand_dims(arranged, tuple(range(arranged.ndim - 2, estimate.links.ndim - 4)))


def _variance_of_structs(cell: cells.Cell, estimate: Estimate, core: dict[str, int]) -> np.ndarray:
    """From link(k, i).error_var, user(k).noise_var, or a full one in each draw's struct."""
    cells.require_filled(cell, "Give every struct its variance.")
    blocks, sizes = cell.blocks.ravel(), tuple(core.values())
    places = _on_links(cell.name, np.arange(blocks.size), estimate)
    if all(block.size == 1 for block in blocks):
        values = np.array([block.item() for block in blocks])[places]
        if len(core) == 2 or (values == values[..., :1]).all():
            return values if len(core) == 2 else values[..., 0]
    elif places.shape[-2:] == (1, 1):
        wanted = [sizes] if len(core) == 2 else [(1, *sizes), (*sizes, 1)]
        if all(block.shape in wanted for block in blocks):
            return np.stack([block.reshape(sizes) for block in blocks])[places[..., 0, 0]]
    raise ValueError(
        f"{cell.name} does not give one value for each {'link' if len(core) == 2 else 'receiver'}. "
        f"Save it as one variable of shape {sizes}, or with the draws first."
    )


def _correlation_of_structs(
    cell: cells.Cell, estimate: Estimate, counts: padding.Counts
) -> np.ndarray:
    """From one matrix in each struct, as in link(k, i).tx_corr."""
    links, side = estimate.links.shape[-4:-2], int(cell.name.endswith("tx_corr"))
    matrices = _on_links(cell.name, _matrices(cell), estimate)
    tables = np.broadcast_to(matrices, matrices.shape[:-2] + links).reshape(-1, *links).tolist()
    padded = [padding.pad_correlation(cell.name, t, counts, side, links[1 - side]) for t in tables]
    return np.reshape(padded, matrices.shape[:-2] + padded[0].shape)
