"""The arrays, cells and structs in a file, as each format's reader presents them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from jaxoutage._numerics.checks import Shape

NUMERIC, CELL, STRUCT, TEXT, UNREADABLE = "numeric", "cell", "struct", "text", "unreadable"
# The fields of a record that stands for a complex number.
_RECORD_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


class Refusal(ValueError):
    """A reader's own objection to a file, as opposed to an error from the library beneath it."""


class Variable(NamedTuple):
    """What a file declares about an array. A cell's `entry` is its first that is not empty."""

    kind: str
    shape: Shape = ()
    is_complex: bool = False
    entry: "Variable | None" = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_level(self) -> bool:
        """Whether it holds entries of its own: a cell, or an array of structs."""
        return self.kind == CELL or (self.kind == STRUCT and self.size != 1)

    @property
    def block(self) -> "Variable":
        """What lies inside all levels of cells."""
        return self.entry.block if self.entry else self

    @property
    def full_shape(self) -> Shape:
        """The axes of every level."""
        return self.shape + (self.entry.full_shape if self.entry else ())

    def __str__(self) -> str:
        return f"{self.kind} {self.shape}" if self.shape else self.kind


EMPTY = Variable(NUMERIC, (0, 0))


class Node(ABC):
    """One array, cell or struct in a file. Making one reads no values."""

    variable: Variable

    @abstractmethod
    def numbers(self, name: str) -> np.ndarray: ...

    @abstractmethod
    def text(self, name: str) -> str: ...

    def fields(self) -> Sequence[str]:
        return ()

    def entries(self, field: str | None) -> Iterator["Node"]:
        """A cell's blocks, or this field of each struct, with the first index running fastest."""
        return iter(())


def damaged(detail: str) -> Refusal:
    return Refusal(f"it is damaged or cut off ({detail}). Copy or save it again.")


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Parsers meet a damaged file with almost any exception; turn each into one refusal."""
    try:
        yield
    except Refusal:
        raise
    except MemoryError:
        raise Refusal("it does not fit in memory. Save fewer draws per file.") from None
    except Exception as error:
        raise damaged(" ".join(str(error).split())[:200] or type(error).__name__) from error


def is_complex_record(dtype: np.dtype) -> bool:
    """Whether it is two like numbers side by side, named as real and imaginary parts."""
    if dtype.names not in _RECORD_PARTS or dtype[0].kind not in "iuf":
        return False
    return dtype == np.dtype([(name, dtype[0]) for name in dtype.names or ()])
