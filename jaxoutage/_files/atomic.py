"""Checks of paths, and writing a file so that an old one is replaced only by a complete one."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def expand(path: PathLike) -> Path:
    """Replace a leading ~ or ~user by the home folder. A name such as ~channels.npz is kept."""
    return Path(os.path.expanduser(path))  # Path.expanduser raises for an unknown user


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write and close; it becomes `path` if the block succeeds.

    The scratch file has the same suffix, for writers that choose their format by it. On failure
    it is removed, and any old file is left as it was. If `path` is a symbolic link, the file that
    it points to is replaced.
    """
    check_output(path)
    target = expand(path).resolve()
    scratch = target.with_name(f".partial-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        scratch.touch(exist_ok=False)  # unlike tempfile's, its permissions follow the umask
        if target.exists():
            shutil.copymode(target, scratch)
        yield scratch
        _flush(scratch, os.O_RDWR)
        scratch.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(scratch)):
            raise
        reason = f"Cannot write {path}: {os.strerror(error.errno)}. Any older file is unchanged."
        raise OSError(error.errno, reason) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
    with suppress(OSError):  # Windows and some network file systems cannot flush a folder
        _flush(target.parent, os.O_RDONLY)


def check_output(path: PathLike, suffixes: Collection[str] = ()) -> None:
    """Refuse, before any long work, a path that cannot be written or has none of `suffixes`."""
    target, cannot = expand(path).resolve(), f"Cannot write {path}:"
    require_regular_file(path, "write")
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{cannot} end its name in {' or '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{cannot} there is no folder {target.parent}. Create it first.")
    for place in (target.parent, target):
        if place.exists() and not os.access(place, os.W_OK):
            raise PermissionError(f"{cannot} {place} is read-only. Choose another place.")


def require_regular_file(path: PathLike, verb: str) -> None:
    """Refuse a path that exists but is a folder, a pipe or a device."""
    if expand(path).exists() and not expand(path).is_file():
        kind = "a folder" if expand(path).is_dir() else "not a regular file"
        raise OSError(f"Cannot {verb} {path}: it is {kind}. Give the name of a file.")


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
