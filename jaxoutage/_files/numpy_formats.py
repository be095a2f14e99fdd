"""NumPy's .npy and .npz files."""

import io
import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxoutage._files.archive import NUMERIC, Archive, Refusal, Variable, damaged

_LONGEST_HEADER = 2**14
_KINDS = dict.fromkeys("iufc", NUMERIC) | {"O": "pickled", "b": "logical", "U": "text", "S": "text"}


class NpyArchive(Archive):
    """One array, which has no name of its own."""

    format = "NumPy .npy"
    names = ("array",)

    def __init__(self, file: IO[bytes], max_bytes: int) -> None:
        super().__init__(max_bytes)
        self._file = file

    def _inspect(self, name: str) -> Variable:
        return _declared(self._file, self._file.seek(0, io.SEEK_END))

    def _read(self, name: str) -> np.ndarray:
        self._file.seek(0)
        return npy.read_array(self._file, allow_pickle=False)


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

    def _inspect(self, name: str) -> Variable:
        member = self._members[name]
        # zipfile puts no bound on what the other methods expand to.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Refusal(f"{name} is not compressed as NumPy does it. Write it with numpy.savez.")
        with self._zip.open(member) as stream:
            return _declared(stream, member.file_size)

    def _read(self, name: str) -> np.ndarray:
        with self._zip.open(self._members[name]) as stream:
            return npy.read_array(stream, allow_pickle=False)


def _declared(stream: IO[bytes], size: int) -> Variable:
    stream.seek(0)
    head = io.BytesIO(stream.read(_LONGEST_HEADER))
    is_first_version = npy.read_magic(head) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(head)
    kind = _KINDS.get(dtype.kind, "non-numeric")
    declared, stored = math.prod(shape) * dtype.itemsize, size - head.tell()
    # An exact match also means that a zip member is read to its end, where its checksum is tested.
    if kind == NUMERIC and declared != stored:
        raise damaged(f"an array of shape {shape} declares {declared:,} bytes but has {stored:,}")
    return Variable(kind, shape)
