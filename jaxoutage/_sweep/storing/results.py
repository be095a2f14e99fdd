"""A sweep's results as an xarray Dataset, with labels and a record of how they were made."""

import importlib
import json
from typing import Any

import numpy as np

from jaxoutage._numerics.extras import import_extra
from jaxoutage._sweep.planning.labels import attributes
from jaxoutage._sweep.planning.plan import Chunk, Plan, Task

FORMAT = "jaxoutage sweep"
_LIBRARIES = ("jaxoutage", "jax", "jaxlib", "optax", "numpy")


def import_xarray(files: bool = False) -> Any:
    """Import xarray, and with `files` also what it needs to read and write NetCDF."""
    xarray = import_extra("xarray", "A sweep")
    for module in ("h5py", "h5netcdf") if files else ():
        import_extra(module, "A sweep's file")
    return xarray


def library_versions() -> dict[str, str]:
    return {f"{name}_version": importlib.import_module(name).__version__ for name in _LIBRARIES}


def outline(plan: Plan) -> Any:
    """The plan's Dataset, in which every result is a read-only view of a single zero."""
    labels = {name: np.array(values) for name, values in plan.coordinates.items()}
    labels["draw"], signal = np.arange(plan.source.draws), {"signal": plan.source.shapes.signal}
    first, variables = tuple(labels), {}
    for name, (dtype, sizes) in plan.variables.items():
        labels |= {dimension: np.arange(size) for dimension, size in sizes.items()}
        zeros = np.broadcast_to(dtype.type(0), [len(labels[n]) for n in (*first, *sizes)])
        # Each variable names the signal too, so that a mean or a plot of it alone still says which.
        variables[name] = ((*first, *sizes), zeros, attributes(name) | signal)
    record = {"format": FORMAT, "format_version": plan.format_version}
    record |= {"settings": json.dumps(plan.settings), **signal}
    if functions := [c.label for c in plan.competitors if not c.is_built_in]:
        # Release 0.2.0 looks here for a digest of each function, and warns if there is none.
        record["functions"] = json.dumps({label: {} for label in functions})
    record |= {"seed": plan.seed, "precision": plan.settings["precision"], **library_versions()}
    coordinates = {name: (name, values, attributes(name)) for name, values in labels.items()}
    return import_xarray().Dataset(variables, coordinates, record)


def insert(arrays: Any, task: Task, start: int, chunk: Chunk) -> None:
    """Put a chunk in its place in `arrays`, which may be in memory or in a file."""
    for name, values in chunk.items():
        arrays[name][(*task.position, slice(start, start + len(values)))] = values
