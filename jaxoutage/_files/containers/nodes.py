"""The tree of arrays, cells and structs that the reader of each format presents, and its errors."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from jaxoutage._numerics.checks import Shape

_KINDS = dict.fromkeys("iufc", "numeric") | {"O": "pickled", "b": "logical"}
_LONGEST_TEXT_BYTES = 2**10
# HDF5 has no complex type, so programs store a record of two numbers under one of these names.
_RECORD_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


class Refusal(ValueError):
    """A reader's own explanation of what is wrong with a file, not an error from a library."""


class Variable(NamedTuple):
    """What a file declares about a variable, without its values.

    Attributes:
        kind: "numeric", "text", "cell" or "struct" (an HDF5 group is a struct). Any other word,
            such as "sparse", names something that cannot be read, and appears in messages.
        entry: for a cell, its first entry that is not empty.
    """

    kind: str
    shape: Shape = ()
    is_complex: bool = False
    entry: "Variable | None" = None

    @classmethod
    def of(cls, shape: Shape, dtype: np.dtype) -> "Variable":
        """The variable that a NumPy array of this shape and type would be."""
        if dtype.kind in "US":
            return cls("text" if dtype.itemsize <= _LONGEST_TEXT_BYTES else "long text", shape)
        if is_complex_record(dtype):
            return cls("numeric", shape, is_complex=True)
        return cls(_KINDS.get(dtype.kind, "non-numeric"), shape, dtype.kind == "c")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_entries(self) -> bool:
        """Whether it is a cell or an array of structs."""
        return self.kind == "cell" or (self.kind == "struct" and self.size != 1)

    @property
    def block(self) -> "Variable":
        """The variable inside all nested cells, or itself if it is no cell."""
        return self.entry.block if self.entry else self

    @property
    def full_shape(self) -> Shape:
        """The shapes of all nested cells, followed by that of their block."""
        return self.shape + (self.entry.full_shape if self.entry else ())

    def __str__(self) -> str:
        return f"{self.kind} {self.shape}" if self.shape else self.kind


EMPTY = Variable("numeric", (0, 0))


class Node(NamedTuple):
    """One array, cell or struct in an open file. Nothing is read until a function is called.

    Attributes:
        values: reads the numbers, or an array of strings. It takes the name to use in errors.
        fields: lists a struct's field names.
        entries: given None, yields a cell's entries; given a field name, that field of each
            struct. The first index runs fastest, as in MATLAB.
    """

    variable: Variable
    values: Callable[[str], np.ndarray] = lambda name: np.empty(EMPTY.shape)
    fields: Callable[[], Sequence[str]] = tuple
    entries: Callable[[str | None], Iterator["Node"]] = lambda field: iter(())


def damaged(detail: str) -> Refusal:
    return Refusal(f"it is damaged or cut off ({detail}). Copy or save it again.")


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn any exception into a Refusal, since a damaged file can make a parser raise anything."""
    try:
        yield
    except Refusal:
        raise
    except MemoryError:
        raise Refusal("it does not fit in memory. Save fewer draws per file.") from None
    except Exception as error:
        raise damaged(" ".join(str(error).split())[:200] or type(error).__name__) from error


def is_complex_record(dtype: np.dtype) -> bool:
    """Whether the type is two adjacent numbers of one type, named as real and imaginary parts."""
    if dtype.names not in _RECORD_PARTS or dtype[0].kind not in "iuf":
        return False
    return dtype == np.dtype([(name, dtype[0]) for name in dtype.names or ()])
