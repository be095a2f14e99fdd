"""Write the NetCDF file, one chunk at a time, and survive a disk that fills meanwhile."""

import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxoutage._sweep.plan import Chunk, Task
from jaxoutage._sweep.storing import results

# HDF5 stores, checksums and reads each task's results in blocks of at most this size.
_DRAWS_PER_BLOCK, _NUMBERS_PER_BLOCK = 1000, 2**23


def write_netcdf(outline: Any, chunks: Iterable[tuple[Task, int, Chunk]], path: Path) -> None:
    """Write the Dataset `outline`, with the values of `chunks`, as `load_sweep` reads it."""
    import h5netcdf

    with _DeferringFile(path, "w+") as raw:
        try:
            with h5netcdf.File(raw, "w") as file:
                _declare(outline, file)
                arrays = {name: file.variables[name] for name in outline}
                for chunk in chunks:
                    raw.raise_deferred()
                    results.insert(arrays, *chunk)
        finally:
            raw.raise_deferred()


def _declare(outline: Any, file: Any) -> None:
    """Write the attributes and coordinates, and make room for the results.

    xarray's own writer would need all the results at once. Every number gets a checksum.
    """
    import h5py

    file.attrs.update(outline.attrs)
    file.dimensions = dict(outline.sizes)
    for name, array in (dict(outline.coords) | dict(outline.data_vars)).items():
        how: dict[str, Any] = {"dtype": array.dtype, "fletcher32": True}
        if array.dtype.kind in "UO":
            how = {"dtype": h5py.string_dtype(), "data": array.values.astype(object)}
        elif name in outline.coords:
            how["data"] = array.values
        elif "draw" in array.dims:
            axis = array.dims.index("draw")
            most = max(1, _NUMBERS_PER_BLOCK // math.prod(array.shape[axis + 1 :]))
            block = min(array.shape[axis], _DRAWS_PER_BLOCK, most)
            how["chunks"] = (*[1] * axis, block, *array.shape[axis + 1 :])
        if array.dtype == bool:  # NetCDF has no booleans, so follow xarray's convention for them
            how["dtype"], array = np.int8, array.assign_attrs(dtype="bool")
        file.create_variable(name, array.dims, **how).attrs.update(array.attrs)


class _DeferringFile(io.FileIO):
    """A file that hides its write errors from HDF5, which loses some and crashes after others.

    The writer calls `raise_deferred` whenever it is safe to stop.
    """

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        # HDF5 may read back what a failed write never stored. It does not notice a short read, and
        # would crash on whatever the buffer held before, so it gets zeros.
        view = memoryview(buffer).cast("B")
        view[:] = bytes(len(view))
        return super().readinto(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return size or 0

    def raise_deferred(self) -> None:
        if self._error is not None:
            raise self._error
