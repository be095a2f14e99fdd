"""A sweep's labelled results, as they are built in memory."""

import importlib
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxoutage._numerics.extras import import_extra
from jaxoutage._sweep.planning.labels import ATTRIBUTES
from jaxoutage._sweep.planning.plan import Plan

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT = "jaxoutage sweep"
_LIBRARIES = ("jaxoutage", "jax", "jaxlib", "optax", "numpy")


def import_xarray(files: bool = False) -> Any:
    """xarray, and with `files` a check for what it needs to read and write NetCDF."""
    xarray = import_extra("xarray", "A sweep")
    for module in ("h5py", "h5netcdf") if files else ():
        import_extra(module, "A sweep's file")
    return xarray


def library_versions() -> dict[str, str]:
    return {f"{name}_version": importlib.import_module(name).__version__ for name in _LIBRARIES}


def allocate(plan: Plan) -> dict[str, np.ndarray]:
    """An array for each result, to be filled by `insert`."""
    return {
        name: np.zeros((*plan.shape, plan.source.draws, *variable.sizes.values()), variable.dtype)
        for name, variable in plan.variables.items()
    }


def insert(plan: Plan, arrays: Any, task: int, start: int, chunk: dict[str, np.ndarray]) -> None:
    """Put a chunk in its place in `arrays`, which are in memory or in a file."""
    for name, values in chunk.items():
        arrays[name][(*plan.tasks[task].position, slice(start, start + len(values)))] = values


def as_dataset(plan: Plan, arrays: dict[str, np.ndarray]) -> "Dataset":
    """`arrays` with their coordinates and the record of how they were made."""
    sizes = {"draw": plan.source.draws}
    for variable in plan.variables.values():
        sizes |= variable.sizes
    coordinates = {name: np.array(values) for name, values in plan.coordinates.items()}
    coordinates |= {name: np.arange(size) for name, size in sizes.items()}
    return import_xarray().Dataset(
        {
            name: (dimensions(plan, name), array, attributes(plan, name))
            for name, array in arrays.items()
        },
        {name: (name, values, ATTRIBUTES.get(name)) for name, values in coordinates.items()},
        {
            "format": FORMAT,
            "format_version": plan.format_version,
            "settings": json.dumps(plan.settings),
            "signal": plan.source.layout.signal,
            **({"functions": json.dumps(plan.functions)} if plan.functions else {}),
            "seed": plan.seed,
            "precision": plan.settings["precision"],
            **library_versions(),
        },
    )


def dimensions(plan: Plan, name: str) -> tuple[str, ...]:
    return (*plan.coordinates, "draw", *plan.variables[name].sizes)


def attributes(plan: Plan, name: str) -> dict[str, str]:
    """Each variable names the signal too, so that it stays with a mean or a plot of it."""
    return ATTRIBUTES[name] | {"signal": plan.source.layout.signal}
