"""NumPy's .npy and .npz files."""

import io
import math
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxoutage._files.containers.archive import Archive
from jaxoutage._files.containers.nodes import (
    NUMERIC,
    TEXT,
    Node,
    Refusal,
    Variable,
    damaged,
    is_complex_record,
)
from jaxoutage._numerics.checks import Shape

_LONGEST_HEADER = 2**14
_KINDS = dict.fromkeys("iufc", NUMERIC) | {"O": "pickled", "b": "logical", "U": TEXT, "S": TEXT}
_WIDEST_TEXT = 2**10


class NpyArchive(Archive):
    """One array, which has no name of its own."""

    format = "NumPy .npy"
    names = ("array",)

    def __init__(self, file: IO[bytes], max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._file = file

    def _node(self, name: str) -> Node:
        return _Array(lambda: nullcontext(self._file), self._file.seek(0, io.SEEK_END))


class NpzArchive(Archive):
    """A zip of .npy files."""

    format = "NumPy .npz"

    def __init__(self, file: IO[bytes], max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._zip = zipfile.ZipFile(file)
        self._members: dict[str, zipfile.ZipInfo] = {}
        for member in self._zip.infolist():
            # The index has no checksum, and a fault in it could hide an optional field. A wrong
            # length makes later entries a comment; opening compares the name with its other copy.
            if b"PK\x01\x02" in member.comment + member.extra:
                raise damaged("its index is garbled")
            self._zip.open(member).close()
            name = member.filename.removesuffix(".npy")
            if name in self._members:
                raise Refusal(f"it has two arrays named {name}. Save it again with one.")
            if name != member.filename:
                self._members[name] = member
        if not self._members:
            raise Refusal("it is a zip archive with no NumPy arrays. Write it with numpy.savez.")
        self.names = self._members.keys()

    def _node(self, name: str) -> Node:
        member = self._members[name]
        # zipfile puts no bound on what the other methods expand to.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Refusal(f"{name} is not compressed as NumPy does it. Write it with numpy.savez.")
        return _Array(lambda: self._zip.open(member), member.file_size)


class _Array(Node):
    def __init__(self, opened: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> None:
        self._opened = opened
        with opened() as stream:
            self.variable = _declared(stream, size)

    def numbers(self, name: str) -> np.ndarray:
        with self._opened() as stream:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    def text(self, name: str) -> str:
        return as_text(self.numbers(name))


def declare(shape: Shape, dtype: np.dtype) -> Variable:
    if is_complex_record(dtype):
        return Variable(NUMERIC, shape, is_complex=True)
    kind = _KINDS.get(dtype.kind, "non-numeric")
    return Variable(
        "long text" if kind == TEXT and dtype.itemsize > _WIDEST_TEXT else kind,
        shape,
        dtype.kind == "c",
    )


def as_text(array: np.ndarray) -> str:
    """Its strings, one on each line."""
    strings = array.ravel().tolist()
    return "\n".join(s.decode("latin-1") if isinstance(s, bytes) else s for s in strings)


def _declared(stream: IO[bytes], size: int) -> Variable:
    stream.seek(0)
    head = io.BytesIO(stream.read(_LONGEST_HEADER))
    is_first_version = npy.read_magic(head) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(head)
    variable = declare(shape, dtype)
    declared, stored = math.prod(shape) * dtype.itemsize, size - head.tell()
    # An exact match also means that a zip member is read to its end, where its checksum is tested.
    if variable.kind == NUMERIC and declared != stored:
        raise damaged(f"an array of shape {shape} declares {declared:,} bytes but has {stored:,}")
    return variable
