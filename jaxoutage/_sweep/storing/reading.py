"""Open a finished file, and tell a damaged file apart from a disk that fails."""

import errno
import io
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxoutage._files.atomic import PathLike, expand
from jaxoutage._sweep.storing.results import import_xarray

if TYPE_CHECKING:
    from xarray import Dataset

_LARGEST_LOADED = 2**25
_NEWEST_VERSIONS = {"jaxoutage sweep": 2, "jaxoutage study": 3}


def load_sweep(path: PathLike) -> "Dataset":
    """Open the NetCDF file of a finished `sweep` or `study`, as the Dataset that it returned.

    A file of more than 32 MiB stays open, and its values are read as they are used. The file is not
    locked. A sweep's attribute `signal` says whether it counts the estimated or the true signal.

    Raises:
        ValueError: the file is damaged, is neither a sweep's nor a study's, or has a newer format.
        OSError: it is missing, or cannot be opened or read.
    """
    xarray, source = import_xarray(files=True), expand(path).absolute()
    if not source.exists():
        unfinished = journal_path(source.resolve()).exists()
        cure = "The run is unfinished: run it again." if unfinished else "Check the name."
        raise FileNotFoundError(f"Cannot read {path}: there is no such file. {cure}")
    with ExitStack() as opened:
        file = opened.enter_context(_UnlockedFile(str(source)))
        try:
            results = xarray.open_dataset(file, engine="h5netcdf", phony_dims="sort")
            opened.callback(results.close)
            if not (fault := _format_fault(results.attrs)) and results.nbytes <= _LARGEST_LOADED:
                results = results.compute()
                results.set_close(None)
            elif not fault:
                opened.pop_all()
        except (OSError, KeyError, OverflowError, RuntimeError, ValueError) as error:
            # Damage can make HDF5 seek to an impossible place, which the system calls invalid.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise OSError(
                    error.errno,
                    f"Cannot read {path}: {error.strerror}. The file may well be whole: check the "
                    "disk or the mount, and try again.",
                ) from None
            fault = f"it is damaged, or is not a sweep's NetCDF file ({error})."
    if fault:
        raise ValueError(f"Cannot read {path}: {fault}")
    if results.attrs["format"] == "jaxoutage sweep":
        for owner in (results, *results.data_vars.values()):
            owner.attrs.setdefault("signal", "estimated")  # the first release had no other
    results.encoding["source"] = str(source)
    return results


def journal_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.partial")


class _UnlockedFile(io.BufferedReader):
    """An open file for HDF5. Given a name, it would lock the file, which many clusters refuse."""

    def __init__(self, name: str) -> None:
        super().__init__(io.FileIO(name), 8192)  # a small buffer, since HDF5 jumps about

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return type(self), (self.name,)  # so that results can be copied, or sent to a process


def _format_fault(attributes: dict[str, Any]) -> str:
    """Why this release cannot read a file with these attributes. It is empty if it can."""
    newest = _NEWEST_VERSIONS.get(str(attributes.get("format")))
    if not newest or not {"format_version", "settings"} <= set(attributes):
        return "it is not the result of a jaxoutage sweep or study."
    if attributes["format_version"] not in range(1, newest + 1):
        return (
            f"it has format version {attributes['format_version']}, but this jaxoutage reads only "
            f"up to {newest}. Upgrade jaxoutage."
        )
    return ""
