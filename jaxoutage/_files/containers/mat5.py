"""MATLAB files of versions 5 to 7.

scipy.io.loadmat is not used. It trusts the sizes and type codes it finds, so a damaged file can
crash the interpreter, and it rounds a complex double to single if the real part is stored as int32.
"""

import io
import itertools
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from jaxoutage._files.containers.archive import Archive
from jaxoutage._files.containers.nodes import (
    CELL,
    EMPTY,
    NUMERIC,
    STRUCT,
    TEXT,
    Node,
    Variable,
    damaged,
)

HEADER_BYTES = 128

_TAG_BYTES = 8
_PREVIEW_BYTES = 2**16  # holds any variable's name and shape, and a small one's checksum too
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_KINDS = {1: CELL, 2: STRUCT, 4: TEXT, 5: "sparse"} | dict.fromkeys(range(6, 16), NUMERIC)
_UTF_TYPES = {16: "u1", 17: "u2", 18: "u4"}
_OPAQUE_CLASS = 17
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_MISSING = (0, memoryview(b""))

_Elements = Iterator[tuple[int, memoryview]]


class _Entry(NamedTuple):
    variable: Variable
    start: int
    stored: int
    inflated: int | None  # None if it is not compressed


class Mat5Archive(Archive):
    """A header, then one tagged and perhaps compressed element for each variable."""

    format = "MATLAB v5 to v7"
    is_matlab = True

    def __init__(self, file: IO[bytes], max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._file = file
        header = file.read(HEADER_BYTES)
        self._order = "<" if header.endswith(b"IM") else ">"
        self.keeps_trailing_axes = b"MAT-file Platform:" in header  # as only SciPy puts it
        # Of two with one name the later counts, as `save -append` intends. The nameless variable
        # is MATLAB's own store for objects.
        self._entries = {name: entry for name, entry in self._scan() if name}
        self.names = self._entries.keys()
        self._last: dict[str, memoryview] = {}

    def _node(self, name: str) -> Node:
        return _Matrix(self._entries[name].variable, lambda: self._body(name), self._order)

    def _body(self, name: str) -> memoryview:
        """A variable's bytes. The last are kept, as a struct's fields are read one by one."""
        if name not in self._last:
            entry = self._entries[name]
            self._last.clear()
            self.require_room(name, max(entry.stored, entry.inflated or 0))
            self._file.seek(entry.start)
            element = self._file.read(entry.stored)
            if entry.inflated is not None:
                element = _inflate(element, entry.inflated)
            self._last[name] = memoryview(element)[_TAG_BYTES:]
        return self._last[name]

    def _scan(self) -> Iterator[tuple[str, _Entry]]:
        position, file_size = HEADER_BYTES, self._file.seek(0, io.SEEK_END)
        while position < file_size:
            self._file.seek(position)
            code, size = _tag(self._file.read(_TAG_BYTES), self._order)
            end = position + _TAG_BYTES + size
            if end > file_size:
                raise damaged(f"a variable runs to byte {end:,} of {file_size:,}")
            start = position + _TAG_BYTES if code == _COMPRESSED else position
            self._file.seek(start)
            preview = self._file.read(min(end - start, _PREVIEW_BYTES))
            if code == _COMPRESSED:
                preview = zlib.decompressobj().decompress(preview, _PREVIEW_BYTES)
            inner_code, inner_size = _tag(preview, self._order)
            if inner_code != _MATRIX:
                raise damaged(f"no variable starts at byte {position:,}")
            elements = _elements(memoryview(preview)[_TAG_BYTES:], self._order)
            name, variable = _heading(elements, self._order)
            inflated = _TAG_BYTES + inner_size if code == _COMPRESSED else None
            yield name, _Entry(variable, start, end - start, inflated)
            position = end


class _Matrix(Node):
    """A heading, then the real and imaginary parts, or a matrix for each entry."""

    def __init__(self, variable: Variable, body: Callable[[], memoryview], order: str) -> None:
        self.variable = variable
        self._body = body
        self._order = order

    def numbers(self, name: str) -> np.ndarray:
        if not self._body():  # an entry that was never filled may have no heading
            return np.empty(EMPTY.shape)
        elements = self._contents()
        values = self._part(name, elements).astype(complex if self.variable.is_complex else float)
        if self.variable.is_complex:
            values.imag = self._part(name, elements)
        if next(elements, None):
            raise damaged(f"{name} holds more than it declares")
        return values.reshape(self.variable.shape, order="F")

    def text(self, name: str) -> str:
        code, data = next(self._contents(), (2, b""))
        units = np.frombuffer(data, self._order + (_TYPES | _UTF_TYPES)[code])
        return "".join(map(chr, units.tolist()))

    def fields(self) -> Sequence[str]:
        return _field_names(self._contents(), self._order) if self.variable.kind == STRUCT else ()

    def entries(self, field: str | None) -> Iterator[Node]:
        elements = self._contents()
        if field is not None:
            names = _field_names(elements, self._order)
            elements = itertools.islice(elements, names.index(field), None, len(names))
        for _ in range(self.variable.size):
            code, data = next(elements, _MISSING)
            if code != _MATRIX:
                raise damaged("a cell or struct lacks an entry")
            yield self._entry(data)
        if next(elements, None):
            raise damaged("a cell or struct holds more than it declares")

    def _entry(self, data: memoryview) -> Node:
        variable = _heading(_elements(data, self._order), self._order)[1] if data else EMPTY
        return _Matrix(variable, lambda: data, self._order)

    def _contents(self) -> _Elements:
        elements = _elements(self._body(), self._order)
        _heading(elements, self._order)
        return elements

    def _part(self, name: str, elements: _Elements) -> np.ndarray:
        code, data = next(elements, _MISSING)
        count = self.variable.size
        if code not in _TYPES or len(data) != count * np.dtype(_TYPES[code]).itemsize:
            raise damaged(f"{name} does not hold the {count:,} numbers it declares")
        return np.frombuffer(data, self._order + _TYPES[code])


def _heading(elements: _Elements, order: str) -> tuple[str, Variable]:
    flags, _ = struct.unpack(order + "II", next(elements)[1])
    matlab_class = flags & 0xFF
    sizes = b"" if matlab_class == _OPAQUE_CLASS else next(elements)[1]
    shape = tuple(np.frombuffer(sizes, order + "i4").tolist())
    name = str(next(elements)[1], "latin-1")
    kind = "logical" if flags & _LOGICAL_FLAG else _KINDS.get(matlab_class, "object")
    return name, Variable(kind, shape, bool(flags & _COMPLEX_FLAG))


def _field_names(elements: _Elements, order: str) -> list[str]:
    (width,) = struct.unpack(order + "i", next(elements)[1])
    table = str(next(elements)[1], "latin-1")
    return [table[at : at + width].partition("\0")[0] for at in range(0, len(table), width or 1)]


def _elements(data: memoryview, order: str) -> _Elements:
    while data:
        code, size = _tag(data, order)
        if code >> 16:  # up to four bytes of data share a word with their size
            code, size, start, end = code & 0xFFFF, code >> 16, 4, _TAG_BYTES
        else:
            start, end = _TAG_BYTES, _TAG_BYTES + size + -size % 8
        if start + size > min(end, len(data)):
            raise damaged("a part of a variable runs past its end")
        yield code, data[start : start + size]
        data = data[end:]


def _tag(data: bytes | memoryview, order: str) -> tuple[int, int]:
    if len(data) < _TAG_BYTES:
        raise damaged("it ends inside a variable")
    return struct.unpack_from(order + "II", data)


def _inflate(data: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    element = stream.decompress(data, size + 1)
    if len(element) != size or not stream.eof or stream.unused_data:
        raise damaged("a compressed variable is not of the size it declares")
    return element
