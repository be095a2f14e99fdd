"""MATLAB's cell arrays, nested or not, turned into one array that is padded with zeros."""

import math
from typing import NamedTuple

import numpy as np

from jaxoutage._files.axes import with_rank
from jaxoutage._files.containers.archive import BYTES_PER_VALUE, Archive
from jaxoutage._numerics.checks import Shape


class Cell(NamedTuple):
    """The numeric arrays inside a cell, which are called its blocks.

    Attributes:
        blocks: in C order of the subscripts, with those of the outermost cell first.
        levels: the shape of the outermost cell, then of the cells inside it, and so on.
    """

    name: str
    blocks: list[np.ndarray]
    levels: tuple[Shape, ...]

    @classmethod
    def of(cls, name: str, nested: np.ndarray) -> "Cell":
        """From an object array whose entries are all arrays, or all such cells of one shape."""
        cell = cls(name, list(nested.flat), (nested.shape,))
        while level := next((b.shape for b in cell.blocks if b.dtype == object and b.size), None):
            blocks: list[np.ndarray] = []
            for position, entry in enumerate(cell.blocks):
                fits = entry.dtype == object and _as_one_axis(entry.shape) == _as_one_axis(level)
                if entry.size and not fits:
                    raise ValueError(
                        f"{cell.label(position)} is not a cell of shape {level}, as others beside "
                        "it are. Give all the same shape."
                    )
                blocks += list(entry.flat) or [np.empty((0, 0))] * math.prod(level)
            cell = cls(name, blocks, (*cell.levels, level))
        return cell

    @property
    def outer_shape(self) -> Shape:
        """The shapes of all levels, with a row or a column counted as one axis."""
        return sum(map(_as_one_axis, self.levels), ())

    @property
    def block_shape(self) -> Shape:
        """The smallest shape that can hold every block."""
        return tuple(self.sizes(max(block.ndim for block in self.blocks)).max(0).tolist())

    def sizes(self, rank: int) -> np.ndarray:
        """[blocks, rank]: each block's shape, with the trailing axes that MATLAB dropped."""
        return np.array([with_rank(block.shape, rank) for block in self.blocks], int)

    def label(self, position: int) -> str:
        """MATLAB's name for a block, such as H{2,1}."""
        index = iter(np.unravel_index(position, sum(self.levels, ())))
        subscripts = (",".join(str(next(index) + 1) for _ in level) for level in self.levels)
        return self.name + "".join(f"{{{subscript}}}" for subscript in subscripts)

    def padded(self, archive: Archive) -> np.ndarray:
        """[*outer_shape, *block_shape], with zeros after each block. An empty block becomes NaN."""
        inner = self.block_shape
        size = len(self.blocks) * math.prod(inner) * BYTES_PER_VALUE
        archive.require_room(f"{self.name}, padded to its largest block,", size)
        is_complex = any(map(np.iscomplexobj, self.blocks))
        array = np.zeros((len(self.blocks), *inner), complex if is_complex else float)
        for place, block in zip(array, self.blocks, strict=True):
            shape = with_rank(block.shape, len(inner)) if block.size else inner
            place[tuple(map(slice, shape))] = block.reshape(shape) if block.size else np.nan
        return array.reshape(self.outer_shape + inner)

    def first_full_draw(self, positions: np.ndarray, cure: str) -> np.ndarray:
        """The block numbers [K, L] of the first draw in which no block is empty.

        `positions` [..., K, L] gives the number of each link's block in every draw.
        """
        for draw in positions.reshape(-1, *positions.shape[-2:]):
            if all(self.blocks[position].size for position in draw.flat):
                return draw
        empty = next(position for position, block in enumerate(self.blocks) if not block.size)
        raise ValueError(f"{self.label(empty)} is empty. {cure}")


def _as_one_axis(shape: Shape) -> Shape:
    """MATLAB stores a vector as a matrix of one row or one column."""
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape
