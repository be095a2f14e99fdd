"""NumPy's .npy files, which hold one array, and .npz files, which are zip archives of those."""

import io
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxoutage._files.containers.archive import Archive, RoomCheck
from jaxoutage._files.containers.nodes import Node, Refusal, Variable, damaged

_LONGEST_HEADER = 2**14


def open_npy(file: IO[bytes], require_room: RoomCheck) -> Archive:
    """The array has no name in the file, so it is called "array"."""
    node = _array(lambda: nullcontext(file), file.seek(0, io.SEEK_END))
    return Archive("NumPy .npy", ["array"], lambda _: node, require_room)


def open_npz(file: IO[bytes], require_room: RoomCheck) -> Archive:
    zipped = zipfile.ZipFile(file)
    members: dict[str, zipfile.ZipInfo] = {}
    for member in zipped.infolist():
        # A zip's index has no checksum, and damage to it could hide an optional variable. A wrong
        # length turns the later index entries into a comment, so look for their signature there.
        if b"PK\x01\x02" in member.comment + member.extra:
            raise damaged("its index is garbled")
        zipped.open(member).close()  # compares the indexed name with the member's own copy
        name = member.filename.removesuffix(".npy")
        if name in members:
            raise Refusal(f"it has two arrays named {name}. Save it again with one.")
        if name != member.filename:
            members[name] = member
    if not members:
        raise Refusal("it is a zip archive with no NumPy arrays. Write it with numpy.savez.")

    def open_variable(name: str) -> Node:
        # With the other compression methods, zipfile does not limit how much data it expands.
        if members[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Refusal(f"{name} is not compressed as NumPy does it. Write it with numpy.savez.")
        return _array(lambda: zipped.open(members[name]), members[name].file_size)

    return Archive("NumPy .npz", members, open_variable, require_room)


def _array(opened: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Node:
    """The array in a stream of `size` bytes in the .npy format, which `opened()` gives."""
    with opened() as stream:
        stream.seek(0)
        head = io.BytesIO(stream.read(_LONGEST_HEADER))
    is_first_version = npy.read_magic(head) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(head)
    variable = Variable.of(shape, dtype)
    declared, stored = variable.size * dtype.itemsize, size - head.tell()
    # An exact match also makes NumPy read a zip member to its end, where the checksum is tested.
    if variable.kind == "numeric" and declared != stored:
        raise damaged(f"an array of shape {shape} declares {declared:,} bytes but has {stored:,}")

    def values(name: str) -> np.ndarray:
        with opened() as stream:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    return Node(variable, values)
