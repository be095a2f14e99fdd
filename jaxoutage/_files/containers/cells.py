"""Cell arrays, nested or not, as one array padded with zeros."""

import math
from typing import NamedTuple

import numpy as np

from jaxoutage._files.containers.archive import BYTES_PER_VALUE, Archive
from jaxoutage._numerics.checks import Shape


class Cell(NamedTuple):
    """Numeric blocks in one grid, whose axes are those of each level of nesting in turn."""

    name: str
    blocks: np.ndarray
    levels: tuple[Shape, ...]

    @property
    def outer_shape(self) -> Shape:
        """The grid's shape, in which a row or a column is one axis."""
        return sum(map(as_one_axis, self.levels), ())

    @property
    def block_shape(self) -> Shape:
        """The least shape that holds every block."""
        rank = max(block.ndim for block in self.blocks.flat)
        return tuple(self.sizes(rank).reshape(-1, rank).max(0).tolist())

    def sizes(self, rank: int) -> np.ndarray:
        """[grid..., rank]: each block's shape, with the axes that MATLAB dropped."""
        shapes = [(block.shape + (1,) * rank)[:rank] for block in self.blocks.flat]
        return np.array(shapes, int).reshape(*self.blocks.shape, rank)

    def label(self, position: int) -> str:
        """MATLAB's name for a block of the flattened grid."""
        index = iter(np.unravel_index(position, self.blocks.shape))
        subscripts = (",".join(str(next(index) + 1) for _ in level) for level in self.levels)
        return self.name + "".join(f"{{{subscript}}}" for subscript in subscripts)

    def padded(self, archive: Archive) -> np.ndarray:
        """[*outer_shape, *block_shape], with each block in the first corner of its place."""
        inner = self.block_shape
        size = self.blocks.size * math.prod(inner) * BYTES_PER_VALUE
        archive.require_room(f"{self.name}, padded to its largest block,", size)
        is_complex = any(map(np.iscomplexobj, self.blocks.flat))
        array = np.zeros((self.blocks.size, *inner), complex if is_complex else float)
        for position, block in enumerate(self.blocks.flat):
            shape = block.shape + (1,) * (len(inner) - block.ndim)
            array[position][tuple(slice(n) for n in shape)] = block.reshape(shape)
        return array.reshape(self.outer_shape + inner)


def as_one_axis(shape: Shape) -> Shape:
    """MATLAB has no vectors but rows and columns."""
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape


def flatten(name: str, nested: np.ndarray) -> Cell:
    """A cell whose entries are all arrays, or all such cells of one shape."""
    cell = Cell(name, nested, (nested.shape,))
    while first := next(([b] for b in cell.blocks.flat if b.dtype == object and b.size), None):
        level = first[0].shape
        for position, entry in enumerate(cell.blocks.flat):
            if entry.dtype != object or as_one_axis(entry.shape) != as_one_axis(level):
                raise ValueError(
                    f"{cell.label(position)} is not a cell of shape {level}, as others beside it "
                    "are. Give all the same shape."
                )
        blocks = np.stack([entry.reshape(level) for entry in cell.blocks.flat])
        cell = Cell(name, blocks.reshape(cell.blocks.shape + level), (*cell.levels, level))
    return cell


def require_filled(cell: Cell, cure: str) -> None:
    for position, block in enumerate(cell.blocks.flat):
        if not block.size:
            raise ValueError(f"{cell.label(position)} is empty. {cure}")
