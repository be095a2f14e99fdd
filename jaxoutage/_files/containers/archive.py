"""An open file of any format: named arrays that are read one at a time, within a memory limit.

A name is a path such as `ch.H`. A path through a struct array or a cell is followed in every
entry, so `link.H` is a cell that holds all the `link(k, i).H`.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxoutage._files.containers.nodes import Node, Refusal, Variable, damaged, reporting_damage
from jaxoutage._files.messages import short_list
from jaxoutage._numerics.checks import Shape
from jaxoutage._runtime.machine import host_memory

MAX_BYTES = 2**30
BYTES_PER_VALUE = 16  # however a value is stored, it may end up as a complex128
_BYTES_PER_ENTRY = 4096  # even an empty entry of a cell costs time and memory
_SURE_TO_FIT = 2**26
_DEEPEST = 12  # HDF5's links and references can form loops
_MOST_LISTED = 1000
_LONGEST_WORD = 64

_CURES = {
    "sparse": "Save full({name}) instead.",
    "linked": "Links are never followed: save the array itself in this file.",
    "pickled": "Pickles can run code and are never loaded: save plain arrays, and leave out None.",
}

# `require_room` below, with its limit already bound.
RoomCheck = Callable[[str, int], None]


class _Missing(Refusal):
    """A path leads to no variable."""


@dataclass
class Archive:
    """An open file of named arrays.

    Attributes:
        format: the format's name, for the user.
        names: the variables at the top level.
        open_variable: gives the node of one of `names`.
        is_matlab: whether the file follows MATLAB's rules. Every array then has at least two axes,
            and indices count from 1.
        keeps_trailing_axes: False if the writer dropped trailing axes of size 1, as MATLAB does.
        warnings: sentences for the user about how the file was read. `open_archive` issues them.
    """

    format: str
    names: Collection[str]
    open_variable: Callable[[str], Node]
    require_room: RoomCheck
    is_matlab: bool = False
    keeps_trailing_axes: bool = True
    warnings: list[str] = field(default_factory=list)
    _selected: dict[str, Node] = field(default_factory=dict)
    _reserved_bytes: int = 0

    def has(self, name: str) -> bool:
        with suppress(_Missing):
            return name in self.names or bool(self.inspect(name))
        return False

    def inspect(self, name: str) -> Variable:
        """The kind and shape of a variable, without reading its values."""
        return _first_block(name, self._find(name))[0]

    def catalogue(self) -> dict[str, Variable]:
        """Every variable, with each struct replaced by its fields.

        A damaged variable is listed as "unreadable", so that the others can still be used.
        """
        found: dict[str, Variable] = {}
        waiting = list(self.names)
        for name in waiting:
            found[name] = Variable("unreadable")
            with suppress(Refusal), reporting_damage():
                found[name], node = _first_block(name, self._find(name))
                if len(waiting) < len(self.names) + _MOST_LISTED and (fields := node.fields()):
                    waiting += [f"{name}.{field}" for field in fields]
                    if node.variable.kind == "struct":
                        del found[name]
        return found

    def select(self, name: str, subscripts: Shape) -> None:
        """From here on, let `name` mean only one entry of that cell or struct array."""
        self._selected[name] = self._find(name, lambda node: _entry(name, node, subscripts))

    @reporting_damage()
    def read(self, name: str) -> np.ndarray:
        """A float64 or complex128 array. A cell becomes an object array of arrays or of cells."""
        # All sizes are counted before any value is read, so that a refusal comes quickly.
        return _load(name, self._reserve(name, self._find(name)))

    @reporting_damage()
    def word(self, name: str, in_many_structs: bool = False) -> str | None:
        """The variable's text if it is one short string, and otherwise None.

        With `in_many_structs` it is a field of a struct array, and the first filled one is read.
        """
        variable, node = _first_block(name, self._find(name))
        is_single = in_many_structs or math.prod(variable.full_shape) == node.variable.size
        if not is_single or node.variable.kind != "text" or node.variable.size > _LONGEST_WORD:
            return None
        strings = node.values(name).ravel().tolist()
        return "\n".join(s.decode("latin-1") if isinstance(s, bytes) else s for s in strings)

    @reporting_damage()
    def _find(self, name: str, at_end: Callable[[Node], Node] = lambda node: node) -> Node:
        """The node at the end of a path. `at_end` is applied to it, in every entry on the way."""

        def follow(node: Node, path: str) -> Node:
            if not path:
                return at_end(node)
            is_cell = node.variable.kind == "cell"
            step, rest = (None, path) if is_cell else _first_step(name, path, node.fields())
            if not node.variable.has_entries:
                return follow(next(node.entries(step)), rest)

            def entries(_: str | None) -> Iterator[Node]:
                return (follow(e, rest) if e.variable.size else e for e in node.entries(step))

            return Node(Variable("cell", node.variable.shape), entries=entries)

        start, path = _first_step(name, name, self.names, self._selected)
        _require_depth(name, path.count(".") + 1)
        return follow(self._selected.get(start) or self.open_variable(start), path)

    def _reserve(self, name: str, node: Node, depth: int = 0) -> Any:
        """Count a variable against the limit. Returns its node, or an object array for a cell."""
        variable, is_cell = node.variable, node.variable.kind == "cell"
        _require_depth(name, depth)
        if not is_cell and variable.kind != "numeric":
            raise Refusal(_why_not_numbers(name, node, is_entry=depth > 0))
        if min(variable.shape, default=0) < 0:
            raise damaged(f"{name} has a negative size")
        self._reserved_bytes += variable.size * (_BYTES_PER_ENTRY if is_cell else BYTES_PER_VALUE)
        self.require_room(f"the data up to and including {name}", self._reserved_bytes)
        entries = (self._reserve(name, entry, depth + 1) for entry in node.entries(None))
        return _object_array(entries, variable.shape) if is_cell else node


def require_room(max_bytes: int, what: str, size: int) -> None:
    """Refuse if `size` bytes exceed the user's limit, or what the system can provide."""
    if size > max_bytes:
        raise Refusal(
            f"{what} would take {size:,} bytes, above the limit of {max_bytes:,}. If that "
            "size is right, raise --max-bytes (max_bytes= in Python) or save fewer draws."
        )
    if size > _SURE_TO_FIT:
        with reporting_damage():
            if size > host_memory():
                raise MemoryError
            np.empty(size, np.uint8)  # this uses no memory, but fails above the process's limit


def map_entries(function: Callable[..., Any], *cells: np.ndarray) -> np.ndarray:
    """Apply `function` to the corresponding entries of object arrays of one shape."""
    return _object_array(map(function, *(cell.ravel("F") for cell in cells)), cells[0].shape)


def _object_array(entries: Iterable[Any], shape: Shape) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape, order="F")


def _first_step(name: str, path: str, *names: Collection[str]) -> tuple[str, str]:
    """Split off the longest known name that starts `path`. Outside MATLAB, names may have dots."""
    parts = path.split(".")
    for count in range(len(parts), 0, -1):
        if any(".".join(parts[:count]) in known for known in names):
            return ".".join(parts[:count]), ".".join(parts[count:])
    raise _Missing(f"{name} is missing, or missing from some entries. Give all the same fields.")


@reporting_damage()
def _first_block(name: str, node: Node, depth: int = 0) -> tuple[Variable, Node]:
    """Descend through nested cells to the first entry that is not empty.

    Returns the description of `node`, nested cells included, and the node of that entry.
    """
    _require_depth(name, depth)
    entry = None
    try:
        if node.variable.kind == "cell":
            entries = itertools.islice(node.entries(None), _MOST_LISTED)
            if (first := next(entries, None)) is not None:
                filled = (e for e in itertools.chain([first], entries) if e.variable.size)
                entry = next(filled, first)
    except _Missing:
        raise
    except Refusal:
        pass  # the cell is too large to open, which matters only if it is read
    if entry is None:
        return node.variable, node
    inner, block = _first_block(name, entry, depth + 1)
    return Variable("cell", node.variable.shape, inner.is_complex, inner), block


def _entry(name: str, node: Node, subscripts: Shape) -> Node:
    """One entry of a cell or struct array. As in MATLAB, one subscript runs down the columns."""
    kind, shape = node.variable.kind, node.variable.shape
    shape = shape if len(subscripts) > 1 else (node.variable.size,)
    fits = len(subscripts) == len(shape) and np.all(np.clip(subscripts, 1, shape) == subscripts)
    if kind not in ("cell", "struct") or not fits:
        raise Refusal(
            f"{name} [{node.variable}] has no entry {','.join(map(str, subscripts))}. Subscripts "
            "pick one entry of a cell or struct array, and count from 1."
        )
    position = int(np.ravel_multi_index(tuple(n - 1 for n in subscripts), shape, order="F"))

    def entries(field: str | None) -> Iterator[Node]:
        return itertools.islice(node.entries(field), position, position + 1)

    struct = Node(Variable("struct", (1, 1)), fields=node.fields, entries=entries)
    return next(entries(None)) if kind == "cell" else struct


def _load(name: str, reserved: Node | np.ndarray) -> np.ndarray:
    if isinstance(reserved, np.ndarray):
        return map_entries(lambda entry: _load(name, entry), reserved)
    array = reserved.values(name)
    if array.dtype.names:
        return as_complex(*(array[part] for part in array.dtype.names))
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def as_complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """real + 1j * imag, without the temporary arrays, and without turning infinity into NaN."""
    values = real.astype(complex)
    values.imag = imag
    return values


def _why_not_numbers(name: str, node: Node, is_entry: bool) -> str:
    kind = node.variable.kind
    if kind == "struct":
        paths = short_list([f"{name}.{field}" for field in node.fields()])
        return f"{name} is a struct or group, which holds {paths}. Name one of those."
    if is_entry:
        return f"the cell {name} holds {kind} data. Fill it with full matrices."
    cure = _CURES.get(kind, "Save it as an array of single or double numbers.")
    return f"{name} holds {kind} data. {cure.format(name=name)}"


def _require_depth(name: str, depth: int) -> None:
    if depth > _DEEPEST:
        raise Refusal(f"{name} is nested more than {_DEEPEST} deep. Save its arrays as variables.")
