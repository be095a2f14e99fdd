"""Open a file as the format its first bytes show, whatever its name."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO

from jaxoutage._files.atomic import PathLike, expand
from jaxoutage._files.containers.archive import Archive
from jaxoutage._files.containers.hdf5 import Hdf5Archive
from jaxoutage._files.containers.mat5 import HEADER_BYTES, Mat5Archive
from jaxoutage._files.containers.nodes import Refusal, damaged, reporting_damage
from jaxoutage._files.containers.numpy_formats import NpyArchive, NpzArchive
from jaxoutage._numerics import checks
from jaxoutage._numerics.extras import import_extra

_HDF5, _USER_BLOCK = b"\x89HDF", 512  # hdf5storage leaves room for a header, as MATLAB does
_SAVE_V7 = "In Octave, write it with `save -v7 file.mat`."
_FOREIGN = {
    (b"# Created by Octave", b"# name:"): f"it is in Octave's text format. {_SAVE_V7}",
    (b"Octave-1-",): f"it is in Octave's own binary format. {_SAVE_V7}",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "it is NetCDF 3. Write NetCDF 4, or use numpy.savez.",
    (b"\x1f\x8b",): f"it is compressed with gzip. Unpack it first. {_SAVE_V7}",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "it is a Python pickle, which can run code and is never loaded. Write it with numpy.savez."
    ),
    (b"version https://git-lfs",): "it is a Git LFS pointer. Fetch the data with `git lfs pull`.",
}


@contextmanager
def open_archive(path: PathLike, max_bytes: int) -> Iterator[Archive]:
    """Open a NumPy, MATLAB or HDF5 file. Any ValueError in the block gains the file's name.

    The doubts noted in the block become warnings if it succeeds, and else join its error.
    """
    max_bytes = checks.as_count("max_bytes", max_bytes)
    doubts: list[str] = []
    with ExitStack() as stack:
        file = stack.enter_context(_open_file(path))
        try:
            archive = _recognise(file, max_bytes, stack)
            doubts = archive.doubts
            yield archive
        except ValueError as error:
            causes = "".join(f" Also, {doubt}" for doubt in doubts)
            raise ValueError(f"Cannot read {path}: {error}{causes}") from error.__cause__
    for doubt in doubts:
        warnings.warn(f"In {path}, {doubt}", stacklevel=_callers_level())


def _callers_level() -> int:
    """The stack level of the first frame outside this layer, where a warning should point."""
    inside = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    return level


def _open_file(path: PathLike) -> IO[bytes]:
    source = expand(path)
    if source.exists() and not source.is_file():  # opening a pipe would wait for ever
        kind = "a folder" if source.is_dir() else "not a regular file"
        raise OSError(f"Cannot read {path}: it is {kind}. Give the name of a file.")
    try:
        return source.open("rb")
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _recognise(file: IO[bytes], max_bytes: int, stack: ExitStack) -> Archive:
    start = file.read(_USER_BLOCK + len(_HDF5))
    head = start[:HEADER_BYTES]
    file.seek(0)
    matlab_version = head[HEADER_BYTES - 4 :]  # a number, and a mark that gives its byte order
    if head.startswith(b"\x93NUMPY"):
        return NpyArchive(file, max_bytes)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with reporting_damage():
            return NpzArchive(file, max_bytes)
    if matlab_version in (b"\x00\x01IM", b"\x01\x00MI"):
        with reporting_damage():
            return Mat5Archive(file, max_bytes)
    is_v73 = matlab_version in (b"\x00\x02IM", b"\x02\x00MI")
    if is_v73 or start.startswith(_HDF5) or start[_USER_BLOCK:] == _HDF5:
        h5py = import_extra("h5py", f"Reading {'a MATLAB v7.3' if is_v73 else 'an HDF5'} file")
        with reporting_damage():
            return stack.enter_context(closing(Hdf5Archive(file, max_bytes, h5py, is_v73)))
    if not head or head.startswith(b"MATLAB"):
        raise damaged("its header is incomplete" if head else "it is empty")
    for signatures, reason in _FOREIGN.items():
        if head.startswith(signatures):
            raise Refusal(reason)
    raise Refusal(
        "it is not a NumPy .npz or .npy file, HDF5, or a MATLAB .mat file of v5 to v7.3. "
        "Write it with numpy.savez, or with `save -v7` in MATLAB or Octave."
    )
