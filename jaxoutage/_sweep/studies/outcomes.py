"""What a call of a method leaves behind: its results as named arrays, and its time."""

import dataclasses
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxoutage._design.result import Design
from jaxoutage._minimize.result import Optimum
from jaxoutage._model.beams import Beams
from jaxoutage._numerics import checks
from jaxoutage._sweep.plan import TIMES, Chunk

# What is stored of our own results. The rest differs in shape between problems and algorithms.
_OF_OPTIMUM = ("value", "feasible", "converged", "status", "evaluations")
_OF_DESIGN = ("rates", "sum_rate", "outage", "power", "total_power", "feasible", "converged")
_listening = threading.Lock()


def timed(call: Callable[[], Any], draws: int) -> tuple[Any, Chunk]:
    """The call's result, and each draw's share of its `TIMES`."""
    compiling: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            compiling.append((start_time, end_time))

    with _listening:
        jax.monitoring.register_event_time_span_listener(note)
    try:
        since, start = time.time(), time.perf_counter()
        result = jax.block_until_ready(call())
        seconds = time.perf_counter() - start
    finally:
        with _listening:
            jax.monitoring.unregister_event_time_span_listener(note)
    # The spans overlap, since traces nest and programs compile side by side.
    compiled = 0.0
    for begin, end in sorted(compiling):
        compiled += max(0, end - max(begin, since))
        since = max(since, end)
    times = (max(0, seconds - compiled), compiled)
    return result, {name: np.full(draws, x / draws) for name, x in zip(TIMES, times, strict=True)}


def as_chunk(result: Any, draws: int, source: str, taken: Collection[str]) -> Chunk:
    """A result as flat, named arrays. `source` says who gave it, and `taken` are names in use."""
    chunk: Chunk = {}
    for name, value in _named("", result):
        if not name.isprintable() or "/" in name or name.strip(". ") != name:
            raise ValueError(f"{source} returned {name!r}, which NetCDF cannot hold. Rename it.")
        if name in taken or name in chunk or name.rpartition("_axis")[0] in chunk:
            raise ValueError(
                f"{source} returned {name!r}, but a setting or another part of the results has "
                "that name. Rename it, in a score if need be."
            )
        array = np.array(checks.as_numbers(f"{source} returned {name!r}, which", _unmasked(value)))
        if array.shape[:1] != (draws,):
            raise ValueError(
                f"{source} returned {name!r} with the shape {array.shape}, but it needs a first "
                f"axis of draws, here {draws}. It gets a whole chunk: loop over that, or use vmap."
            )
        if array.size:  # NetCDF has no half precision
            is_half = array.dtype.kind in "fV" and array.itemsize < 4
            chunk[name] = array.astype(np.float32) if is_half else array
    if not chunk:
        raise ValueError(
            f"{source} returned {result!r}, but must return a dict of arrays with a first axis of "
            "draws, an Optimum or a Design."
        )
    return chunk


def joined(parts: list[Chunk], source: str) -> Chunk:
    """The chunks that several devices computed for one task, as one."""
    if len({tuple((name, x.shape[1:]) for name, x in part.items()) for part in parts}) > 1:
        raise ValueError(f"{source} must give the same names and shapes for all draws.")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _named(name: str, result: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in a result. The names of nested ones are joined by underscores."""
    if isinstance(result, Optimum):
        paths = jax.tree.leaves_with_path({"x": result.x})
        point = {jax.tree_util.keystr(p, simple=True, separator="_"): x for p, x in paths}
        result = {field: getattr(result, field) for field in _OF_OPTIMUM} | point
    elif isinstance(result, Design):
        beams = {"tx": result.beams.tx, "rx": result.beams.rx}
        result = {field: getattr(result, field) for field in _OF_DESIGN} | beams
    elif hasattr(result, "_asdict"):
        result = result._asdict()
    elif isinstance(result, Beams):
        result = {"tx": result.tx, "rx": result.rx}
    elif dataclasses.is_dataclass(result):
        result = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    if isinstance(result, Mapping):
        for key, value in result.items():
            yield from _named(f"{name}_{key}" if name else str(key), value)
    elif isinstance(result, tuple) and not name:
        return  # its parts have no names, and would pass for draws
    elif result is not None:
        yield name or "value", result


def _unmasked(value: Any) -> Any:
    return (value * 1.0).filled(np.nan) if isinstance(value, np.ma.MaskedArray) else value
