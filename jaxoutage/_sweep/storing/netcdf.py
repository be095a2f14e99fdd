"""Write a sweep's NetCDF file in bounded memory, and survive a disk that fills meanwhile."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxoutage._numerics.extras import import_extra
from jaxoutage._sweep.planning.plan import Plan
from jaxoutage._sweep.storing import results

_DRAWS_PER_BLOCK = 1000


def write_netcdf(plan: Plan, chunks: Iterable[tuple[int, int, Any]], path: Path) -> None:
    """Write the file that `load_sweep` reads, holding one chunk in memory at a time."""
    h5netcdf = import_extra("h5netcdf", "A sweep's file")
    with _DeferringFile(path, "w+") as raw:
        try:
            with h5netcdf.File(raw, "w") as file:
                _declare(plan, file)
                for task, start, chunk in chunks:
                    raw.raise_deferred()
                    results.insert(plan, file.variables, task, start, chunk)
        finally:
            raw.raise_deferred()


def _declare(plan: Plan, file: Any) -> None:
    """Write attributes and coordinates, and make room for the results. Numbers get checksums."""
    outline = results.as_dataset(plan, {})
    file.attrs.update(outline.attrs)
    file.dimensions = dict(outline.sizes)
    for name, coordinate in outline.coords.items():
        if coordinate.dtype.kind in "UO":
            text = import_extra("h5py", "A sweep's file").string_dtype()
            stored = file.create_variable(name, (name,), text)
            stored[:] = coordinate.values.astype(object)
        else:
            stored = file.create_variable(name, (name,), data=coordinate.values, fletcher32=True)
        stored.attrs.update(coordinate.attrs)

    block = (1,) * len(plan.shape) + (min(plan.source.draws, _DRAWS_PER_BLOCK),)
    for name, (dtype, sizes) in plan.variables.items():
        is_flag = dtype.kind == "b"  # NetCDF has none, so follow xarray's convention
        stored = file.create_variable(
            name,
            results.dimensions(plan, name),
            np.int8 if is_flag else dtype,
            chunks=(*block, *sizes.values()),
            fletcher32=True,
        )
        stored.attrs.update(results.attributes(plan, name) | ({"dtype": "bool"} if is_flag else {}))


class _DeferringFile(io.FileIO):
    """A file that keeps its write errors from HDF5, which loses some and crashes after others."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return size or 0

    def raise_deferred(self) -> None:
        if self._error is not None:
            raise self._error
