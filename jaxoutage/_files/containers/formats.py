"""Open a file in the format that its first bytes show, whatever its name."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import IO

from jaxoutage._files import atomic
from jaxoutage._files.containers import mat5, numpy_formats
from jaxoutage._files.containers.archive import Archive, RoomCheck, require_room
from jaxoutage._files.containers.nodes import Refusal, damaged, reporting_damage
from jaxoutage._files.extras import import_extra
from jaxoutage._numerics import checks

# HDF5's signature is at the start, or after 512 bytes that are left free for MATLAB's header.
_HDF5, _USER_BLOCK = b"\x89HDF", 512
_SAVE_V7 = "In Octave, write it with `save -v7 file.mat`."
_OTHER_FORMATS = {
    (b"# Created by Octave", b"# name:"): f"it is in Octave's text format. {_SAVE_V7}",
    (b"Octave-1-",): f"it is in Octave's own binary format. {_SAVE_V7}",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "it is NetCDF 3. Write NetCDF 4, or use numpy.savez.",
    (b"\x1f\x8b",): f"it is compressed with gzip. Unpack it first. {_SAVE_V7}",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "it is a Python pickle, which can run code and is never loaded. Write it with numpy.savez."
    ),
    (b"version https://git-lfs",): "it is a Git LFS pointer. Fetch the data with `git lfs pull`.",
}


@contextlib.contextmanager
def open_archive(path: atomic.PathLike, max_bytes: int) -> Iterator[Archive]:
    """Open a NumPy, MATLAB or HDF5 file. Any ValueError in the block gains the file's name.

    If the block succeeds, the archive's `warnings` are issued. If it fails, they are added to the
    error's message, since they often explain it.
    """
    room = functools.partial(require_room, checks.as_count("max_bytes", max_bytes))
    messages: list[str] = []
    with _open_file(path) as file, contextlib.ExitStack() as stack:
        try:
            archive = _open_format(file, room, stack)
            messages = archive.warnings
            yield archive
        except ValueError as error:
            causes = "".join(f" Also, {message}" for message in messages)
            raise ValueError(f"Cannot read {path}: {error}{causes}") from error.__cause__
    for message in messages:
        # This skips contextlib, read_channel and load_channel, and points at the user's line.
        warnings.warn(f"In {path}, {message}", stacklevel=5)


def _open_file(path: atomic.PathLike) -> IO[bytes]:
    atomic.require_regular_file(path, "read")  # opening a pipe would wait for ever
    try:
        return atomic.expand(path).open("rb")
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _open_format(file: IO[bytes], room: RoomCheck, stack: contextlib.ExitStack) -> Archive:
    start = file.read(_USER_BLOCK + len(_HDF5))
    file.seek(0)
    # MATLAB's header ends in a version number, and two letters that give the byte order.
    matlab_version = start[mat5.HEADER_BYTES - 4 : mat5.HEADER_BYTES]
    with reporting_damage():
        if start.startswith(b"\x93NUMPY"):
            return numpy_formats.open_npy(file, room)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return numpy_formats.open_npz(file, room)
        if matlab_version in (b"\x00\x01IM", b"\x01\x00MI"):
            return mat5.open_mat5(file, room)
    is_v73 = matlab_version in (b"\x00\x02IM", b"\x02\x00MI")
    if is_v73 or _HDF5 in (start[: len(_HDF5)], start[_USER_BLOCK:]):
        h5py = import_extra("h5py", f"Reading {'a MATLAB v7.3' if is_v73 else 'an HDF5'} file")
        from jaxoutage._files.containers.hdf5 import open_hdf5

        with reporting_damage():
            return open_hdf5(stack.enter_context(h5py.File(file, "r")), room, is_v73)
    if not start or start.startswith(b"MATLAB"):
        raise damaged("its header is incomplete" if start else "it is empty")
    for signatures, reason in _OTHER_FORMATS.items():
        if start.startswith(signatures):
            raise Refusal(reason)
    raise Refusal(
        "it is not a NumPy .npz or .npy file, HDF5, or a MATLAB .mat file of v5 to v7.3. "
        "Write it with numpy.savez, or with `save -v7` in MATLAB or Octave."
    )
