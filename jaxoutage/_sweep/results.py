"""A sweep's labelled results: building them in memory, and loading them from a file."""

import importlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxoutage._files.atomic import PathLike
from jaxoutage._numerics.extras import import_extra
from jaxoutage._sweep.labels import ATTRIBUTES
from jaxoutage._sweep.plan import FORMAT_VERSION, Plan

if TYPE_CHECKING:
    from xarray import Dataset

_FORMAT = "jaxoutage sweep"
_LIBRARIES = ("jaxoutage", "jax", "jaxlib", "optax", "numpy")
_LARGEST_LOADED = 2**25


def load_sweep(path: PathLike) -> "Dataset":
    """Open the NetCDF file of a finished `sweep`, checking that it is one.

    A file of more than 32 MiB stays open, and its values are read as they are used.

    Raises:
        ValueError: the file is damaged, foreign or of a newer format.
        OSError: it is missing or cannot be opened.
    """
    xarray = import_xarray(files=True)
    source = Path(path).expanduser()
    if not source.exists():
        unfinished = journal_path(source.resolve()).exists()
        cure = "The sweep is unfinished: run it again." if unfinished else "Check the name."
        raise FileNotFoundError(f"Cannot read {path}: there is no such file. {cure}")
    source.open("rb").close()  # HDF5 would report a folder or a lack of permission as damage
    try:
        results = xarray.open_dataset(source, engine="h5netcdf", phony_dims="sort")
        try:
            _require_known_format(results.attrs)
            if results.nbytes > _LARGEST_LOADED:
                return results
            results.load()
        except BaseException:
            results.close()
            raise
    except _UnknownFormat as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"Cannot read {path}: it is damaged, or is not a sweep's NetCDF file ({error})."
        ) from None
    results.close()
    return results


def import_xarray(files: bool = False) -> Any:
    """xarray, and with `files` a check for what it needs to read and write NetCDF."""
    xarray = import_extra("xarray", "A sweep")
    for module in ("h5py", "h5netcdf") if files else ():
        import_extra(module, "A sweep's file")
    return xarray


def journal_path(out: Path) -> Path:
    return out.with_name(f"{out.name}.partial")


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
        {name: (dimensions(plan, name), array, ATTRIBUTES[name]) for name, array in arrays.items()},
        {name: (name, values, ATTRIBUTES.get(name)) for name, values in coordinates.items()},
        {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            "settings": json.dumps(plan.settings),
            "seed": plan.seed,
            "precision": plan.settings["precision"],
            **library_versions(),
        },
    )


def dimensions(plan: Plan, name: str) -> tuple[str, ...]:
    return (*plan.coordinates, "draw", *plan.variables[name].sizes)


class _UnknownFormat(Exception):
    pass


def _require_known_format(attributes: dict[str, Any]) -> None:
    if attributes.get("format") != _FORMAT or not {"format_version", "settings"} <= set(attributes):
        raise _UnknownFormat("it is not the result of a jaxoutage sweep.")
    if attributes["format_version"] != FORMAT_VERSION:
        raise _UnknownFormat(
            f"it has format version {attributes['format_version']}, but this jaxoutage reads only "
            f"up to {FORMAT_VERSION}. Upgrade jaxoutage."
        )
