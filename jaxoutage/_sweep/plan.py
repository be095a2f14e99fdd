"""What a sweep computes: its grid, its tasks and the shapes of its results."""

import itertools
import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxoutage._numerics import checks
from jaxoutage._sweep.options import Options
from jaxoutage._sweep.sources import Source

FORMAT_VERSION = 1

_RULES = {
    "snr_db": (lambda x: x > -np.inf, "a number of decibels"),
    "k_factor": (lambda x: x > 0, "positive (a ratio, not in dB)"),
    "correlation": (lambda x: abs(x) <= 1, "between -1 and 1"),
    "eps": (lambda x: (x > 0) & (x < 1), "a probability strictly between 0 and 1"),
}

SETTINGS = tuple(_RULES)


class Task(NamedTuple):
    """One algorithm at one grid point, and its position in the results."""

    algorithm: str
    point: dict[str, float]
    position: tuple[int, ...]


class Variable(NamedTuple):
    """One result: its type, and its dimensions after the grid's and `draw`."""

    dtype: np.dtype
    sizes: dict[str, int]


@dataclass(frozen=True)
class Plan:
    """Everything that decides a sweep's numbers, and nothing about how they are computed."""

    source: Source
    algorithms: tuple[str, ...]
    grid: dict[str, tuple[float, ...]]
    options: Options
    seed: int
    keep_beams: bool

    @property
    def coordinates(self) -> dict[str, tuple[Any, ...]]:
        return {"algorithm": self.algorithms, **self.grid}

    @property
    def shape(self) -> checks.Shape:
        """The sizes of `coordinates`."""
        return tuple(map(len, self.coordinates.values()))

    @cached_property
    def tasks(self) -> list[Task]:
        values = itertools.product(*self.coordinates.values())
        return [
            Task(algorithm, dict(zip(self.grid, point, strict=True)), position)
            for position, (algorithm, *point) in zip(np.ndindex(self.shape), values, strict=True)
        ]

    @property
    def variables(self) -> dict[str, Variable]:
        user, stream = {"user": len(self.options.streams)}, {"stream": max(self.options.streams)}
        variables = {
            "rate": Variable(checks.real_dtype(), user | stream),
            "sum_rate": Variable(checks.real_dtype(), {}),
            "converged": Variable(np.dtype(bool), {}),
        }
        if self.keep_beams:
            for side, counts in (("tx", self.source.tx_antennas), ("rx", self.source.rx_antennas)):
                sizes = user | {f"{side}_antenna": max(counts)} | stream
                variables[side] = Variable(jnp.result_type(complex), sizes)
        return variables

    @property
    def result_bytes(self) -> int:
        each = sum(v.dtype.itemsize * math.prod(v.sizes.values()) for v in self.variables.values())
        return (each * math.prod(self.shape) + 8) * self.source.draws

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The plan as JSON values. Two runs give the same numbers if these are equal."""
        settings = {
            **self.source.settings(),
            "users": self.source.users,
            "rx_antennas": self.source.rx_antennas,
            "tx_antennas": self.source.tx_antennas,
            "draws": self.source.draws,
            "seed": self.seed,
            "algorithms": self.algorithms,
            **self.grid,
            **self.options._asdict(),
            "beams": self.keep_beams,
            "precision": checks.real_dtype().name,
            "generator": _generator(),
        }
        return json.loads(json.dumps(settings))


def checked_grid(**settings: Any) -> dict[str, tuple[float, ...]]:
    """The values of each setting that was given, in the order of SETTINGS."""
    grid = {}
    for name in SETTINGS:
        if settings[name] is None:
            continue
        # Checked as the computation will see them, but labelled as the user wrote them.
        rounded = checks.as_real(name, settings[name])
        if rounded.ndim > 1 or not rounded.size:
            raise ValueError(
                f"{name} has shape {rounded.shape}, but must be one number or a list of them."
            )
        checks.require(name, rounded, *_RULES[name])
        grid[name] = distinct(name, np.atleast_1d(np.asarray(settings[name], float)).tolist())
    return grid


def distinct(name: str, values: Any) -> tuple[Any, ...]:
    """Labels for a dimension: at least one, and none twice."""
    labels = (values,) if np.ndim(values) == 0 else tuple(values)
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"{name} must list at least one value, and each only once, not {values}.")
    return labels


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    """How two sets of settings differ, in words; empty if they do not."""
    return "; ".join(
        f"{name} was {stored.get(name, 'not set')} and is now {wanted.get(name, 'not set')}"
        for name in stored | wanted
        if stored.get(name) != wanted.get(name)
    )


def _generator() -> str:
    """The JAX settings that decide which numbers a seed gives."""
    suffix = "" if getattr(jax.config, "jax_threefry_partitionable", True) else ", unpartitioned"
    return f"{jax.random.key_impl(jax.random.key(0))}{suffix}"
