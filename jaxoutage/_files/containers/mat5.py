"""MATLAB files of versions 5 to 7, as MathWorks describes them in "MAT-File Format".

After the header, the file is a sequence of elements, each a tag (a type code and a size in bytes)
followed by its data. A variable is one element of type "matrix", which may be compressed. Its data
are further elements: flags, shape and name, then its numbers or a matrix for each of its entries.

scipy.io.loadmat is not used. It trusts the sizes and type codes it finds, so a damaged file can
crash the interpreter, and it rounds a complex double to single if the real part is stored as int32.
"""

import functools
import io
import itertools
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from jaxoutage._files.containers.archive import Archive, RoomCheck, as_complex
from jaxoutage._files.containers.nodes import EMPTY, Node, Variable, damaged

HEADER_BYTES = 128

_TAG_BYTES = 8
_PREVIEW_BYTES = 2**16  # enough for any variable's name and shape, and a small one's checksum
# The type codes of elements.
_MATRIX, _COMPRESSED = 14, 15
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_NUMBERS = _INTEGERS | {7: "f4", 9: "f8"}
_CHARACTERS = _INTEGERS | {16: "u1", 17: "u2", 18: "u4"}
# A matrix's class is the lowest byte of its flags.
_KINDS = {1: "cell", 2: "struct", 4: "text", 5: "sparse"} | dict.fromkeys(range(6, 16), "numeric")
_OPAQUE_CLASS = 17
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_NO_ELEMENT = (0, memoryview(b""))

_Elements = Iterator[tuple[int, memoryview]]


def open_mat5(file: IO[bytes], require_room: RoomCheck) -> Archive:
    """List the variables, reading only the start of each."""
    header, file_size = file.read(HEADER_BYTES), file.seek(0, io.SEEK_END)
    order = "<" if header.endswith(b"IM") else ">"

    @functools.lru_cache(maxsize=1)  # a struct's data are needed again for each of its fields
    def body(name: str, start: int, end: int, inflated: int | None) -> memoryview:
        require_room(name, max(end - start, inflated or 0))
        file.seek(start)
        element = file.read(end - start)
        return memoryview(_inflate(element, inflated) if inflated else element)[_TAG_BYTES:]

    nodes, end = {}, HEADER_BYTES
    while (position := file.seek(end)) < file_size:
        code, size = _tag(file.read(_TAG_BYTES), order)
        if (end := position + _TAG_BYTES + size) > file_size:
            raise damaged(f"a variable runs to byte {end:,} of {file_size:,}")
        start = file.seek(position + _TAG_BYTES if code == _COMPRESSED else position)
        preview = file.read(min(end - start, _PREVIEW_BYTES))
        if code == _COMPRESSED:
            preview = zlib.decompressobj().decompress(preview, _PREVIEW_BYTES)
        inner_code, inner_size = _tag(preview, order)
        if inner_code != _MATRIX:
            raise damaged(f"no variable starts at byte {position:,}")
        name, variable = _heading(_elements(memoryview(preview)[_TAG_BYTES:], order), order)
        inflated = _TAG_BYTES + inner_size if code == _COMPRESSED else None
        # Of two variables with one name, the later one counts, as `save -append` intends.
        nodes[name] = _matrix(variable, functools.partial(body, name, start, end, inflated), order)
    nodes.pop("", None)  # MATLAB keeps the data of objects in a variable without a name
    is_from_scipy = b"MAT-file Platform:" in header
    return Archive("MATLAB v5 to v7", nodes, nodes.__getitem__, require_room, True, is_from_scipy)


def _matrix(variable: Variable, body: Callable[[], memoryview], order: str) -> Node:
    """The node of a matrix element, whose data `body()` gives in the byte order `order`."""

    def after_heading() -> _Elements:
        elements = _elements(body(), order)
        _heading(elements, order)
        return elements

    def numbers(name: str) -> np.ndarray:
        elements, parts = after_heading(), []
        for _ in range(2 if variable.is_complex else 1):
            code, data = next(elements, _NO_ELEMENT)
            if code not in _NUMBERS or len(data) != variable.size * int(_NUMBERS[code][1]):
                raise damaged(f"{name} does not hold the {variable.size:,} numbers it declares")
            parts.append(np.frombuffer(data, order + _NUMBERS[code]))
        if next(elements, None):
            raise damaged(f"{name} holds more than it declares")
        values = as_complex(*parts) if variable.is_complex else parts[0].astype(float)
        return values.reshape(variable.shape, order="F")

    def text(name: str) -> np.ndarray:
        code, data = next(after_heading(), (2, b""))
        return np.array("".join(map(chr, np.frombuffer(data, order + _CHARACTERS[code]))))

    def fields() -> list[str]:
        return _field_names(after_heading(), order) if variable.kind == "struct" else []

    def entries(field: str | None) -> Iterator[Node]:
        elements = after_heading()
        if field is not None:  # all fields of the first struct come first, then those of the next
            names = _field_names(elements, order)
            elements = itertools.islice(elements, names.index(field), None, len(names))
        for _ in range(variable.size):
            code, data = next(elements, _NO_ELEMENT)
            if code != _MATRIX:
                raise damaged("a cell or struct lacks an entry")
            yield entry(data) if data else Node(EMPTY)  # an unfilled entry may have no heading
        if next(elements, None):
            raise damaged("a cell or struct holds more than it declares")

    def entry(data: memoryview) -> Node:
        return _matrix(_heading(_elements(data, order), order)[1], lambda: data, order)

    return Node(variable, text if variable.kind == "text" else numbers, fields, entries)


def _heading(elements: _Elements, order: str) -> tuple[str, Variable]:
    """Consume a matrix's flags, shape and name."""
    flags, _ = struct.unpack(order + "II", next(elements)[1])
    sizes = b"" if flags & 0xFF == _OPAQUE_CLASS else next(elements)[1]
    shape = tuple(np.frombuffer(sizes, order + "i4").tolist())
    kind = "logical" if flags & _LOGICAL_FLAG else _KINDS.get(flags & 0xFF, "object")
    return str(next(elements)[1], "latin-1"), Variable(kind, shape, bool(flags & _COMPLEX_FLAG))


def _field_names(elements: _Elements, order: str) -> list[str]:
    """Consume a struct's table of field names, which are padded to one width."""
    (width,) = struct.unpack(order + "i", next(elements)[1])
    table = str(next(elements)[1], "latin-1")
    return [table[at : at + width].partition("\0")[0] for at in range(0, len(table), width or 1)]


def _elements(data: memoryview, order: str) -> _Elements:
    """The type code and the data of each element. Each is padded to a multiple of 8 bytes."""
    while data:
        code, size = _tag(data, order)
        start, end = _TAG_BYTES, _TAG_BYTES + size + -size % 8
        if code >> 16:  # the short form, in which up to 4 bytes of data lie inside the tag
            code, size, start, end = code & 0xFFFF, code >> 16, 4, _TAG_BYTES
        if start + size > min(end, len(data)):
            raise damaged("a part of a variable runs past its end")
        yield code, data[start : start + size]
        data = data[end:]


def _tag(data: bytes | memoryview, order: str) -> tuple[int, int]:
    if len(data) < _TAG_BYTES:
        raise damaged("it ends inside a variable")
    return struct.unpack_from(order + "II", data)


def _inflate(data: bytes, size: int) -> bytes:
    """Decompress, but never to more than the declared size."""
    stream = zlib.decompressobj()
    element = stream.decompress(data, size + 1)
    if len(element) != size or not stream.eof or stream.unused_data:
        raise damaged("a compressed variable is not of the size it declares")
    return element
