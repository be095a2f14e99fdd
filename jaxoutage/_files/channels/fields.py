"""Read the variances, correlations and antenna counts that are stored beside an estimate.

Each is expected in Channel's axis order, whatever the order of the estimate. If it would also fit
in the estimate's order, and give other values that way, it is refused as ambiguous.
"""

import math
from typing import Any

import numpy as np

from jaxoutage._files.axes import DRAW, LINK, USERS, Axes, with_rank
from jaxoutage._files.channels.contents import Contents
from jaxoutage._files.channels.estimates import Estimate
from jaxoutage._files.containers.cells import Cell
from jaxoutage._model import padding
from jaxoutage._numerics.checks import Shape


class FieldReader:
    """Brings variables to the shapes that Channel takes with this estimate.

    `side` is 0 for the receivers and 1 for the transmitters, as in [..., K, L].
    """

    def __init__(self, contents: Contents, estimate: Estimate) -> None:
        self._contents, self._estimate = contents, estimate
        self._is_matlab = contents.archive.is_matlab
        self._batch, self._links = estimate.links.shape[:-4], estimate.links.shape[-4:-2]

    def layout(self, stored: dict[str, str], serving: Shape | None) -> dict[str, Any]:
        """Channel's arguments, but for the variances and the signal. `stored` names variables."""
        # Without `serving`, this gives pairs, or a single transmitter for all users.
        serving = serving or tuple(range(self._links[1]))
        fields: dict[str, Any] = {"estimate": self._estimate.links}
        fields["serving"] = serving * (self._links[0] // len(serving))
        for side, counts, matrix in ((1, "tx_antennas", "tx_corr"), (0, "rx_antennas", "rx_corr")):
            fields[counts] = self._antennas(stored.get(counts), side)
            if matrix in stored:
                fields[matrix] = self._correlation(stored[matrix], side, fields[counts])
        return fields

    def variance(self, name: str) -> np.ndarray:
        """`noise_var` as [..., K] or `error_var` as [..., K, L]. Any axis may have size 1."""
        (users, transmitters), is_noise = self._links, name.endswith("noise_var")
        sizes, array = (users,) if is_noise else self._links, self._contents.read_field(name)
        if array.dtype == object:
            if not self._contents.is_in_many_structs(name):
                raise ValueError(f"{name} is a cell, but must be numeric. Save cell2mat({name}).")
            return self._variance_of_structs(Cell.of(name, array), sizes)
        if array.size == 1:
            return array.reshape(())
        # A vector has no axis order to go by, so its length says what it runs over.
        is_vector = array.ndim == (2 if self._is_matlab else 1) and array.size in array.shape
        if is_vector and (self._is_matlab or (transmitters == 1 and not is_noise)):
            is_per_user, fits_draws = is_noise or transmitters == 1, self._batch == (array.size,)
            if array.size == users:
                if is_per_user and not (fits_draws and array.shape[1:] == (1,)):
                    return array.reshape(sizes)
                cure = "a row, one per receiver" if is_per_user else "a full matrix, receiver first"
                raise ValueError(
                    f"{name} is a vector of shape {array.shape}, which could run over more than "
                    f"one of the channel's axes. Store {cure}, or one for each draw, with draws "
                    "first."
                )
            if fits_draws:
                return array.reshape(self._batch + (1,) * len(sizes))
        is_downlink = USERS[1] not in self._estimate.axes
        if is_downlink and not is_noise and array.shape == (*self._batch, users):
            array = array[..., None]  # one for each user, as Channel.downlink takes it
        return self._fitted(name, array, sizes)

    def _correlation(self, name: str, side: int, antennas: Shape) -> np.ndarray | None:
        """[N, N] or [..., K, L, N, N], from an array or a cell. MATLAB's [] gives None."""
        array, matrix = self._contents.read_field(name), (max(antennas),) * 2
        if self._is_matlab and not array.size:
            return None
        if array.dtype == object:
            return self._correlation_of_cell(Cell.of(name, array), side, antennas)
        per_user = (self._links[0], *matrix)
        if self._links[1] == 1 and array.shape in (per_user, self._batch + per_user):
            array = array[..., None, :, :]  # one for each user, as Channel.downlink takes it
        return array if array.shape == matrix else self._fitted(name, array, self._links + matrix)

    def _antennas(self, name: str | None, side: int) -> Shape:
        """Each receiver's or transmitter's antennas: the variable's, or else the estimate's."""
        links, of_blocks = self._estimate.links, self._estimate.antennas[side]
        users, size = links.shape[side - 4 :: 2]
        if name is None:
            return of_blocks or (size,) * users
        stored = self._contents.read_numbers(name).ravel()
        if stored.size not in (1, users) or not np.isin(stored, range(1, size + 1)).all():
            raise ValueError(
                f"{name} must be one whole number or {users}, from 1 to the estimate's {size}, not "
                f"{np.array2string(stored, threshold=8)}. Correct it, or check the order of the "
                "axes."
            )
        counts = tuple(int(count) for count in np.broadcast_to(stored.real, users))
        padding.antenna_counts(name, counts, users, size)
        is_padding = np.expand_dims(~padding.mask(counts), (1 - side, 3 - side))
        # If only some draws have values in their padding, those are left out as bad draws.
        if counts != (of_blocks or counts) or links.any((-4, -3, -2, -1), where=is_padding).all():
            raise ValueError(
                f"{name} is {counts}, but the estimate has other numbers of antennas. Correct it, "
                "or pad the estimate with zeros."
            )
        return counts

    def _fitted(self, name: str, array: np.ndarray, sizes: Shape) -> np.ndarray:
        """`array` as [..., *sizes]. A stray axis is refused, as Channel would take it for draws."""
        batch = self._batch
        if not self._is_matlab and self._estimate.axes == (DRAW,) * len(batch) + LINK:
            self._warn_of_more_draws(name, array.shape, sizes)
            return array  # the whole file is in Channel's layout, so Channel's own rules apply
        for draws in ((), batch):
            shape = with_rank(array.shape, len(draws + sizes)) if self._is_matlab else array.shape
            if _broadcasts(shape, draws + sizes) and math.prod(shape) == array.size:
                axes = (DRAW,) * len(draws) + LINK[: len(sizes)]
                return self._unambiguous(name, array.reshape(shape), axes)
        shared = f"{sizes[-2:]} for all links" if len(sizes) == 4 else "one value"
        per_draw = f", or {batch + sizes} with the draws first" if batch else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but this channel needs {shared}, or {sizes} with the "
            f"receiver first{per_draw}. Permute it, or check the order of the estimate's axes."
        )

    def _warn_of_more_draws(self, name: str, shape: Shape, sizes: Shape) -> None:
        """Warn if broadcasting this field would multiply the estimate's draws."""
        own = shape[: -len(sizes)][::-1]
        pairs = zip(own, with_rank(self._batch[::-1], len(own)), strict=True)
        if (factor := math.prod(size for size, draws in pairs if draws == 1)) > 1:
            argument = f", or pass it as {name}=" if name in ("noise_var", "error_var") else ""
            self._contents.warn(
                f"{name} has shape {shape}, which makes {factor} draws of each of the estimate's "
                f"{math.prod(self._batch)}. If it runs over the users, save it with shape {sizes}. "
                f"If those draws are meant, repeat the estimate for each{argument}."
            )

    def _unambiguous(self, name: str, array: np.ndarray, axes: Axes) -> np.ndarray:
        """`array`, unless its leading `axes` also fit the estimate's order, with other values."""
        stored = [axis for axis in self._estimate.axes if axis in axes]
        stored += [axis for axis in axes if axis not in stored]
        order = [position for position, axis in enumerate(stored) if axis == DRAW]
        order += [stored.index(axis) for axis in axes if axis != DRAW]
        other = array.transpose(*order, *range(len(axes), array.ndim))
        full = self._batch[: axes.count(DRAW)] + self._links[: len(set(axes) & set(USERS))]
        is_same_matrix = other.shape[len(full) :] == array.shape[len(full) :]
        fits = _broadcasts(other.shape[: len(full)], full) and is_same_matrix
        if fits and not np.array_equal(other, array, equal_nan=True):
            raise ValueError(
                f"the axes of {name} could be {','.join(axes)} as in Channel, or in the order of "
                f"the estimate's, {','.join(self._estimate.axes)}. Save both in Channel's order."
            )
        return array

    def _positions(self, cell: Cell) -> np.ndarray:
        """[..., K or 1, L or 1]: for each link, which struct of an array holds its field `cell`."""
        positions = self._estimate.positions
        if len(cell.blocks) != positions.size:
            raise ValueError(
                f"{cell.name} differs between structs that each hold several of the estimate's. "
                "Save it beside the estimate in each, or as one variable."
            )
        return np.expand_dims(positions, tuple(range(positions.ndim - 2, len(self._batch))))

    def _variance_of_structs(self, cell: Cell, sizes: Shape) -> np.ndarray:
        """From link(k, i).error_var, user(k).noise_var, or a whole array in each draw's struct."""
        positions, is_noise = self._positions(cell), len(sizes) == 1
        cell.first_full_draw(positions, "Give every struct its variance.")
        shapes = {block.shape for block in cell.blocks if block.size}
        whole = {(1, *sizes), (*sizes, 1)} if is_noise else {sizes}
        if all(math.prod(shape) == 1 for shape in shapes):
            values = cell.padded(self._contents.archive).ravel()[positions]
            # A receiver's links must agree on its noise. NaN passes, and marks a bad draw.
            if not is_noise or not (abs(values - values[..., :1]) > 0).any():
                return values.max(-1) if is_noise else values
        elif positions.shape[-2:] == (1, 1) and shapes <= whole:
            blocks = [b.reshape(sizes) if b.size else np.full(sizes, np.nan) for b in cell.blocks]
            return np.stack(blocks)[positions[..., 0, 0]]
        raise ValueError(
            f"{cell.name} does not give one value for each {'receiver' if is_noise else 'link'}. "
            f"Save it as one variable of shape {sizes}, or with the draws first."
        )

    def _correlation_of_cell(self, cell: Cell, side: int, antennas: Shape) -> np.ndarray:
        """From a cell of matrices, or from one in each struct, as in link(k, i).tx_corr."""
        name, links, shape = cell.name, self._links, sum(cell.levels, ())
        if len(cell.block_shape) > 2:
            raise ValueError(
                f"the cell {name} holds blocks of shape {cell.block_shape}. Store matrices in it, "
                "or give a correlation for each draw as a numeric array [draws, K, L, N, N]."
            )
        matrices = np.fromiter((block if block.size else None for block in cell.blocks), object)

        def pad(entries: np.ndarray) -> np.ndarray:
            return padding.pad_correlation(name, entries.tolist(), antennas, side, links[1 - side])

        if self._contents.is_in_many_structs(name):
            positions = self._positions(cell)
            tables = np.broadcast_to(matrices[positions], positions.shape[:-2] + links)
            padded = [pad(table) for table in tables.reshape(-1, *links)]
            return np.reshape(padded, positions.shape[:-2] + padded[0].shape)
        # With one transmitter, a row runs over its users just as a column does.
        if shape == links or (links[1] == 1 and shape == links[::-1]):
            table = pad(matrices.reshape(links))
            return table if 1 in shape else self._unambiguous(name, table, USERS)
        if shape not in ((1, 1), (1, len(antennas)), (len(antennas), 1)):
            raise ValueError(
                f"{name} is a cell of shape {shape}, but must hold one matrix, {len(antennas)} "
                f"(one for each {'transmitter' if side else 'user'}) or {links[0]} × {links[1]} "
                "(one for each link)."
            )
        return pad(np.broadcast_to(matrices, len(antennas)))


def _broadcasts(shape: Shape, full: Shape) -> bool:
    """Whether `shape` has as many axes as `full`, each of the same size or of size 1."""
    return len(shape) == len(full) and all(n in (1, m) for n, m in zip(shape, full, strict=True))
