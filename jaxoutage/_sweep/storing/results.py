"""The results as an xarray Dataset, with labels and a record of how they were made."""

import importlib
import json
from typing import Any

import numpy as np

from jaxoutage._files.extras import import_extra
from jaxoutage._runtime import host_memory
from jaxoutage._sweep.labels import describe_task, format_bytes
from jaxoutage._sweep.plan import TIMES, Chunk, Plan, Task, Variable, length, random_settings

_LIBRARIES = ("jaxoutage", "jax", "jaxlib", "optax", "numpy")


class Layout:
    """The types and shapes of the results, which grow to hold every chunk that is admitted."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.variables = plan, dict(plan.variables)
        self._first_tasks: dict[str, Task] = {}  # that gave each result

    def admit(self, task: Task, chunk: Chunk) -> bool:
        """Make room for the chunk, and say whether that changed anything."""
        before = dict(self.variables)
        for name, values in chunk.items():
            sizes = {f"{name}_axis{axis}": size for axis, size in enumerate(values.shape[1:], 1)}
            dtype, sizes = before.get(name, (values.dtype, sizes))
            first = self._first_tasks.setdefault(name, task)
            shape = tuple(sizes.values())
            if shape != values.shape[1:] and first is task:
                raise ValueError(
                    f"{name} has the shape {values.shape} in one chunk of {describe_task(task)}, "
                    f"but had {shape} after the draws in another. Only its first axis may depend "
                    "on the chunk. Look for an axis of draws that was broadcast against another."
                )
            if shape != values.shape[1:]:
                raise ValueError(
                    f"{name} has the shape {values.shape[1:]} for one draw of {describe_task(task)}"
                    f", but {shape} for one of {describe_task(first)}, so they cannot be stored "
                    "side by side. Pass a score that gives the same shapes everywhere, by leaving "
                    f"{name} out, reducing it or padding it."
                )
            self.variables[name] = Variable(np.result_type(dtype, values.dtype), sizes)
        for name in before.keys() ^ chunk.keys() if before else ():  # NaN fills the gaps
            dtype, sizes = self.variables[name]
            self.variables[name] = Variable(np.result_type(dtype, np.float32), sizes)
        return self.variables != before

    @property
    def bytes(self) -> int:
        return self.plan.result_bytes(self.variables)

    def outline(self) -> Any:
        """The Dataset, in which every result is a read-only view of a single zero."""
        plan, variables = self.plan, {}
        labels = {name: np.array(values) for name, values in plan.coordinates.items()}
        labels["draw"] = np.arange(plan.draws)
        for name, (dtype, sizes) in sorted(self.variables.items(), key=lambda x: x[0] in TIMES):
            labels |= {dimension: np.arange(size) for dimension, size in sizes.items()}
            dimensions = (*plan.coordinates, *["draw"] * (name not in TIMES), *sizes)
            zeros = np.broadcast_to(dtype.type(0), [len(labels[n]) for n in dimensions])
            variables[name] = (dimensions, zeros, plan.attributes(name))
        record = plan.attributes() | {"settings": json.dumps(plan.settings)}
        record |= {name: plan.settings[name] for name in ("seed", "precision")}
        record |= {"random_settings": json.dumps(random_settings()), **library_versions()}
        coordinates = {name: (name, x, plan.attributes(name)) for name, x in labels.items()}
        return import_xarray().Dataset(variables, coordinates, record)


class Memory:
    """Results that are kept in NumPy arrays, and in no file."""

    def __init__(self, plan: Plan) -> None:
        self._layout = Layout(plan)
        self._arrays: dict[str, np.ndarray] = {}

    def require_room(self) -> None:
        if self._layout.bytes > (limit := host_memory()):
            raise ValueError(
                f"The results would take {format_bytes(self._layout.bytes)}, but this machine has "
                f"{format_bytes(limit)} of memory. Pass out= to keep them on disk, or ask for less."
            )

    def save(self, task: Task, start: int, chunk: Chunk) -> None:
        if self._layout.admit(task, chunk) or not self._arrays:
            self.require_room()
            for name, array in self._layout.outline().items():
                if name not in self._arrays:
                    blank = np.nan if array.dtype.kind in "fc" and name not in TIMES else 0
                    self._arrays[name] = np.full(array.shape, blank, array.dtype)
                self._arrays[name] = self._arrays[name].astype(array.dtype, copy=False)
        insert(self._arrays, task, start, chunk)

    def finish(self) -> Any:
        return self._layout.outline().copy(data=self._arrays)


def import_xarray(files: bool = False) -> Any:
    """Import xarray, and with `files` also what it needs to read and write NetCDF."""
    xarray = import_extra("xarray", "A sweep or a study")
    for module in ("h5py", "h5netcdf") if files else ():
        import_extra(module, "The file of a sweep or a study")
    return xarray


def library_versions() -> dict[str, str]:
    return {f"{name}_version": importlib.import_module(name).__version__ for name in _LIBRARIES}


def insert(arrays: dict[str, Any], task: Task, start: int, chunk: Chunk) -> None:
    """Put a chunk in its place in `arrays`, which may be in memory or in a file."""
    place = (*task.position, slice(start, start + length(chunk)))
    for name, array in arrays.items():
        if name in TIMES:
            array[task.position] += chunk[name].sum()
        else:
            array[place] = np.asarray(chunk.get(name, np.nan), array.dtype)


def select(stored: Any, plan: Plan) -> Any:
    """The plan's part of a Dataset that may hold more, in the plan's order."""
    present = {name: tuple(stored[name].values.tolist()) for name in plan.coordinates}
    is_in_order = list(stored[TIMES[0]].dims) == list(present) if TIMES[0] in stored else True
    if present == plan.coordinates and stored.sizes["draw"] == plan.draws and is_in_order:
        return stored
    places = {name: list(map(present[name].index, x)) for name, x in plan.coordinates.items()}
    part = stored.isel(places | {"draw": slice(plan.draws)}).transpose(*places, "draw", ...)
    share = plan.draws / stored.sizes["draw"]
    return part.assign(run_seconds=part.run_seconds.copy(data=share * part.run_seconds.values))
