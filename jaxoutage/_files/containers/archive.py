"""What every format offers: a tree of named arrays, read one at a time within a memory limit.

A name is a path such as `ch.H`. A step through a struct array or a cell is taken in every entry, so
`link.H` is the cell of all `link(k, i).H`.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jaxoutage._files.containers.nodes import (
    CELL,
    NUMERIC,
    STRUCT,
    TEXT,
    UNREADABLE,
    Node,
    Refusal,
    Variable,
    damaged,
    reporting_damage,
)
from jaxoutage._numerics.checks import Shape
from jaxoutage._runtime.machine import host_memory

MAX_BYTES = 2**30
BYTES_PER_VALUE = 16  # however it is stored, a value may end up as a complex128
_BYTES_PER_CELL = 4096  # even an empty cell takes time and memory
_SURE_TO_FIT = 2**26
_DEEPEST = 12  # HDF5's links and references can form loops
_MOST_LISTED = 1000
_LONGEST_WORD = 64

_CURES = {
    "sparse": "Save full({name}) instead.",
    "linked": "Links are never followed: save the array itself in this file.",
    "pickled": "Pickles can run code and are never loaded: save plain arrays, and leave out None.",
}


class Archive(ABC):
    """An open file of named arrays."""

    format: str
    names: Collection[str]  # at the top level
    # MATLAB has no arrays of fewer than two axes, and drops further trailing axes of size 1.
    is_matlab = False
    keeps_trailing_axes = True

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.doubts: list[str] = []
        self._reserved = 0
        self._memory = host_memory()

    @abstractmethod
    def _node(self, name: str) -> Node: ...

    def has(self, name: str) -> bool:
        return name in self.names or (
            _first_step(name, self.names) is not None and self._sample(name) is not None
        )

    def doubt(self, message: str) -> None:
        """Note another way to read the file, and what would settle it."""
        self.doubts.append(message)

    def inspect(self, name: str) -> Variable:
        """The kind and shape of a variable, without its data."""
        levels, node = self._sample(name) or _raise_missing(name)
        variable = node.variable
        for shape in reversed(levels):
            variable = Variable(CELL, shape, variable.is_complex, variable)
        return variable

    def catalogue(self) -> dict[str, Variable]:
        """Every variable, with a struct's fields in its place. A faulty one hides no other."""
        found: dict[str, Variable] = {}
        waiting = list(self.names)
        for name in waiting:
            found[name] = Variable(UNREADABLE)
            with suppress(Refusal), reporting_damage():
                found[name] = self.inspect(name)
                node = (self._sample(name) or _raise_missing(name))[1]
                if len(waiting) < len(self.names) + _MOST_LISTED and (fields := node.fields()):
                    waiting += [f"{name}.{field}" for field in fields]
                    if node.variable.kind == STRUCT:
                        del found[name]
        return found

    def read(self, name: str) -> np.ndarray:
        """A float64 or complex128 array, or for a cell an object array of these or of cells."""
        with reporting_damage():
            top, path = _first_step(name, self.names) or _raise_missing(name)
            # All sizes are counted before any value is read, so that a refusal is quick.
            return _load(name, self._gather(name, self._node(top), path, 0))

    def word(self, name: str, of_each_struct: bool = False) -> str | None:
        """The variable if it is one short text, or with `of_each_struct` the first struct's."""
        levels, node = self._sample(name) or _raise_missing(name)
        is_single = of_each_struct or all(math.prod(shape) == 1 for shape in levels)
        if not is_single or node.variable.kind != TEXT or node.variable.size > _LONGEST_WORD:
            return None
        with reporting_damage():
            return node.text(name)

    def require_room(self, what: str, size: int) -> None:
        """Refuse if `size` bytes would exceed the limit, or what the system can give."""
        if size > self.max_bytes:
            raise Refusal(
                f"{what} would take {size:,} bytes, above the limit of {self.max_bytes:,}. If that "
                "size is right, raise --max-bytes (max_bytes= in Python) or save fewer draws."
            )
        if size > _SURE_TO_FIT:
            with reporting_damage():
                if size > self._memory:
                    raise MemoryError
                np.empty(size, np.uint8)  # touches no page, but meets the process's own limits

    def _sample(self, name: str) -> tuple[list[Shape], Node] | None:
        """The shapes of the cells on the way to a name, and the first filled entry at its end."""
        if (start := _first_step(name, self.names)) is None:
            return None
        levels: list[Shape] = []
        with reporting_damage():
            node, path = self._node(start[0]), start[1]
            for _ in range(_DEEPEST):
                if node.variable.kind != CELL and not path:
                    return levels, node
                if (step := _step(node, path)) is None:
                    return None
                try:
                    entry = _first_filled(node.entries(step[0]))
                except Refusal:
                    if path:
                        raise
                    entry = None  # too large to open, which matters only if it is read
                if entry is None:
                    return None if path else (levels, node)
                levels += [node.variable.shape] * node.variable.is_level
                node, path = entry, step[1]
        raise _too_deep(name)

    def _gather(self, name: str, node: Node, path: str, depth: int) -> Any:
        """The numeric node at a path, or the nested object array of them."""
        variable = node.variable
        if depth > _DEEPEST:
            raise _too_deep(name)
        if variable.kind == NUMERIC and (not path or not variable.size):
            self._reserve(name, variable, BYTES_PER_VALUE)
            return node
        if variable.kind != CELL and not path:
            raise _not_numbers(name, node, is_entry=depth > 0 and self.inspect(name).kind == CELL)
        if variable.kind in (CELL, STRUCT):
            self._reserve(name, variable, _BYTES_PER_CELL)
        field, rest = _step(node, path) or _raise_missing(name)
        found = (self._gather(name, entry, rest, depth + 1) for entry in node.entries(field))
        if not variable.is_level:
            return next(found)
        return _object_array(found, variable.shape)

    def _reserve(self, name: str, variable: Variable, each: int) -> None:
        if min(variable.shape, default=0) < 0:
            raise damaged(f"{name} has a negative size")
        self._reserved += variable.size * each
        self.require_room(f"the data up to and including {name}", self._reserved)


def short_list(entries: list[str], most: int = 10) -> str:
    more = f" and {len(entries) - most} more" if len(entries) > most else ""
    return ", ".join(entries[:most]) + more or "nothing"


def map_blocks(function: Callable[..., Any], *cells: np.ndarray) -> np.ndarray:
    """An object array of `function` applied to the cells' entries, place by place."""
    return _object_array(map(function, *(cell.ravel("F") for cell in cells)), cells[0].shape)


def _object_array(entries: Iterable[Any], shape: Shape) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape, order="F")


def _first_step(path: str, names: Collection[str]) -> tuple[str, str] | None:
    """The name that starts a path, and the rest. Outside MATLAB, a name may have dots in it."""
    parts = path.split(".")
    splits = ((".".join(parts[:n]), ".".join(parts[n:])) for n in range(len(parts), 0, -1))
    return next((split for split in splits if split[0] in names), None)


def _step(node: Node, path: str) -> tuple[str | None, str] | None:
    return (None, path) if node.variable.kind == CELL else _first_step(path, node.fields())


def _first_filled(entries: Iterator[Node]) -> Node | None:
    first = next(entries, None)
    if first is None or first.variable.size:
        return first
    return next((e for e in itertools.islice(entries, _MOST_LISTED) if e.variable.size), first)


def _load(name: str, found: Any) -> np.ndarray:
    if isinstance(found, np.ndarray):
        return map_blocks(lambda entry: _load(name, entry), found)
    array = found.numbers(name)
    if array.dtype.names:
        real, imag = (array[part] for part in array.dtype.names)
        array = real.astype(complex)
        array.imag = imag
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _not_numbers(name: str, node: Node, is_entry: bool) -> Refusal:
    kind = node.variable.kind
    if kind == STRUCT:
        paths = short_list([f"{name}.{field}" for field in node.fields()])
        return Refusal(f"{name} is a struct or group, which holds {paths}. Name one of those.")
    if is_entry:
        return Refusal(f"the cell {name} holds {kind} data. Fill it with full matrices.")
    cure = _CURES.get(kind, "Save it as an array of single or double numbers.")
    return Refusal(f"{name} holds {kind} data. {cure.format(name=name)}")


def _too_deep(name: str) -> Refusal:
    return Refusal(f"{name} is nested more than {_DEEPEST} deep. Save its arrays as variables.")


def _raise_missing(name: str) -> Any:
    raise Refusal(f"{name} is missing, or missing from some entries. Give all the same fields.")
