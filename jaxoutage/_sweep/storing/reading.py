"""Open a finished sweep's file, telling damage apart from a disk that fails."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxoutage._files.atomic import PathLike, expand
from jaxoutage._sweep.planning.plan import FORMAT_VERSION
from jaxoutage._sweep.storing.results import FORMAT, import_xarray

if TYPE_CHECKING:
    from xarray import Dataset

_LARGEST_LOADED = 2**25
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def load_sweep(path: PathLike) -> "Dataset":
    """Open the NetCDF file of a finished `sweep`, checking that it is one.

    A file of more than 32 MiB stays open, and its values are read as they are used. No lock is
    taken. The attribute `signal` says which signal the results mean.

    Raises:
        ValueError: the file is damaged, foreign or of a newer format.
        OSError: it is missing, or cannot be opened or read.
    """
    xarray = import_xarray(files=True)
    source = expand(path).absolute()
    if not source.exists():
        unfinished = journal_path(source.resolve()).exists()
        cure = "The sweep is unfinished: run it again." if unfinished else "Check the name."
        raise FileNotFoundError(f"Cannot read {path}: there is no such file. {cure}")
    file = _UnlockedFile(str(source))
    try:
        return _opened(xarray, file)
    except _UnknownFormat as error:
        file.close()
        raise ValueError(f"Cannot read {path}: {error}") from None
    except (OSError, KeyError, OverflowError, RuntimeError, ValueError) as error:
        file.close()
        if file.failure is not None:
            raise OSError(
                file.failure.errno,
                f"Cannot read {path}: {file.failure.strerror}. The file may well be whole: check "
                "the disk or the mount, and try again.",
            ) from None
        raise ValueError(
            f"Cannot read {path}: it is damaged, or is not a sweep's NetCDF file ({error})."
        ) from None


def journal_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.partial")


class _UnknownFormat(Exception):
    pass


class _UnlockedFile(io.FileIO):
    """Given a name, HDF5 would lock the file, which many clusters' file systems refuse."""

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        try:
            return self._read_into(buffer)
        except OSError as error:
            self.failure = error
            raise

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return self.readall()
        buffer = bytearray(size)
        return bytes(buffer[: self.readinto(buffer)])

    def _read_into(self, buffer: Any) -> int:
        """All of it, since HDF5 would take a short read for the whole."""
        view, count = memoryview(buffer).cast("B"), 0
        while count < len(view) and (more := super().readinto(view[count:])):
            count += more
        return count

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return type(self), (self.name,)  # so that results can be copied, or sent to a process


def _opened(xarray: Any, file: _UnlockedFile) -> "Dataset":
    if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
        raise _UnknownFormat("it is not a sweep's NetCDF file.")
    file.seek(0)
    results = xarray.open_dataset(file, engine="h5netcdf", phony_dims="sort")
    try:
        _require_known_format(results.attrs)
        for owner in (results, *results.data_vars.values()):
            owner.attrs.setdefault("signal", "estimated")  # all that the first files could mean
        results.encoding["source"] = file.name
        if results.nbytes > _LARGEST_LOADED:
            return results
        results.load()
    except BaseException:
        results.close()
        raise
    results.close()
    results.set_close(None)
    file.close()
    return results


def _require_known_format(attributes: dict[str, Any]) -> None:
    if attributes.get("format") != FORMAT or not {"format_version", "settings"} <= set(attributes):
        raise _UnknownFormat("it is not the result of a jaxoutage sweep.")
    if attributes["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise _UnknownFormat(
            f"it has format version {attributes['format_version']}, but this jaxoutage reads only "
            f"up to {FORMAT_VERSION}. Upgrade jaxoutage."
        )
