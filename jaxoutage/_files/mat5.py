"""MATLAB files of versions 5 to 7.

scipy.io.loadmat is not used. It trusts the sizes and type codes it finds, so a damaged file can
crash the interpreter, and it rounds a complex double to single if the real part is stored as int32.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from jaxoutage._files.archive import CELL, NUMERIC, Archive, Variable, damaged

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
_KINDS = {1: CELL, 2: "struct", 4: "text", 5: "sparse"} | dict.fromkeys(range(6, 16), NUMERIC)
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

    def _inspect(self, name: str) -> Variable:
        return self._entries[name].variable

    def _read(self, name: str) -> np.ndarray:
        entry = self._entries[name]
        self.require_room(name, max(entry.stored, entry.inflated or 0))
        self._file.seek(entry.start)
        element = self._file.read(entry.stored)
        if entry.inflated is not None:
            element = _inflate(element, entry.inflated)
        return self._decode(name, memoryview(element)[_TAG_BYTES:])

    def _scan(self) -> Iterator[tuple[str, _Entry]]:
        position, file_size = HEADER_BYTES, self._file.seek(0, io.SEEK_END)
        while position < file_size:
            self._file.seek(position)
            code, size = self._tag(self._file.read(_TAG_BYTES))
            end = position + _TAG_BYTES + size
            if end > file_size:
                raise damaged(f"a variable runs to byte {end:,} of {file_size:,}")
            start = position + _TAG_BYTES if code == _COMPRESSED else position
            self._file.seek(start)
            preview = self._file.read(min(end - start, _PREVIEW_BYTES))
            if code == _COMPRESSED:
                preview = zlib.decompressobj().decompress(preview, _PREVIEW_BYTES)
            inner_code, inner_size = self._tag(preview)
            if inner_code != _MATRIX:
                raise damaged(f"no variable starts at byte {position:,}")
            name, variable, _ = self._heading(self._elements(memoryview(preview)[_TAG_BYTES:]))
            inflated = _TAG_BYTES + inner_size if code == _COMPRESSED else None
            yield name, _Entry(variable, start, end - start, inflated)
            position = end

    def _decode(self, name: str, matrix: memoryview, in_cell: bool = False) -> np.ndarray:
        elements = self._elements(matrix)
        _, variable, is_complex = self._heading(elements)
        if in_cell:
            self._reserve_block(name, variable)
        count = math.prod(variable.shape)
        if variable.kind == CELL:
            values = np.fromiter((self._block(name, elements) for _ in range(count)), object)
        else:
            values = self._numbers(name, elements, count).astype(complex if is_complex else float)
            if is_complex:
                values.imag = self._numbers(name, elements, count)
        if next(elements, None):
            raise damaged(f"{name} holds more than it declares")
        return values.reshape(variable.shape, order="F")

    def _block(self, name: str, elements: _Elements) -> np.ndarray:
        code, data = next(elements, _MISSING)
        if code != _MATRIX:
            raise damaged(f"the cell {name} lacks a block")
        # A block that was never filled may have no heading.
        return self._decode(name, data, in_cell=True) if data else np.empty((0, 0))

    def _numbers(self, name: str, elements: _Elements, count: int) -> np.ndarray:
        code, data = next(elements, _MISSING)
        if code not in _TYPES or len(data) != count * np.dtype(_TYPES[code]).itemsize:
            raise damaged(f"{name} does not hold the {count:,} numbers it declares")
        return np.frombuffer(data, self._order + _TYPES[code])

    def _heading(self, elements: _Elements) -> tuple[str, Variable, bool]:
        """A matrix's name, its kind and shape, and whether it is complex."""
        flags, _ = struct.unpack(self._order + "II", next(elements)[1])
        matlab_class = flags & 0xFF
        sizes = b"" if matlab_class == _OPAQUE_CLASS else next(elements)[1]
        shape = tuple(np.frombuffer(sizes, self._order + "i4").tolist())
        name = str(next(elements)[1], "latin-1")
        kind = "logical" if flags & _LOGICAL_FLAG else _KINDS.get(matlab_class, "object")
        return name, Variable(kind, shape), bool(flags & _COMPLEX_FLAG)

    def _elements(self, data: memoryview) -> _Elements:
        while data:
            code, size = self._tag(data)
            if code >> 16:  # up to four bytes of data share a word with their size
                code, size, start, end = code & 0xFFFF, code >> 16, 4, _TAG_BYTES
            else:
                start, end = _TAG_BYTES, _TAG_BYTES + size + -size % 8
            if start + size > min(end, len(data)):
                raise damaged("a part of a variable runs past its end")
            yield code, data[start : start + size]
            data = data[end:]

    def _tag(self, data: bytes | memoryview) -> tuple[int, int]:
        if len(data) < _TAG_BYTES:
            raise damaged("it ends inside a variable")
        return struct.unpack_from(self._order + "II", data)


def _inflate(data: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    element = stream.decompress(data, size + 1)
    if len(element) != size or not stream.eof or stream.unused_data:
        raise damaged("a compressed variable is not of the size it declares")
    return element
