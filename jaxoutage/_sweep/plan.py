"""What the engine needs to know of a sweep or a study: its tasks, and how to compute them."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxoutage._numerics import checks

# One task's results for some draws: an array [draws, ...] for each variable.
Chunk = dict[str, np.ndarray]
# A chunk gives each draw its share of these times. The results hold their sums over the draws.
TIMES = ("run_seconds", "compile_seconds")
# Stored results are checked by computing this many of their first draws again.
CHECKED_DRAWS = 4
# Settings of JAX that change the numbers that a key gives, with their values in a JAX that lacks
# them. Releases up to 0.3.0 did not record them.
RANDOM_SETTINGS = {
    "jax_random_normal_mode": "low",
    "jax_legacy_random_uniform": True,
    "jax_random_seed_offset": 0,
}


class Task(NamedTuple):
    """One algorithm at one grid point."""

    number: int  # its index in `Plan.tasks`
    position: tuple[int, ...]  # its index in the results
    label: str
    point: dict[str, Any]  # its coordinate along each setting

    @property
    def name(self) -> tuple[Any, ...]:
        """What identifies the task in a grid of any size and order."""
        return self.label, *(self.point[setting] for setting in sorted(self.point))


class Variable(NamedTuple):
    """A result's type, and the sizes of its dimensions after the grid's and `draw`."""

    dtype: np.dtype
    sizes: dict[str, int]


class Plan(ABC):
    """A grid of tasks, each of which turns a chunk of draws into named arrays.

    Attributes:
        kind: "sweep" or "study".
        can_grow: whether a file may be extended by more draws, grid values and algorithms.
        coordinates: the labels along `algorithm`, and then along each setting.
        draws: how many there are.
        chunk: how many draws every task finishes before any goes on to the next ones.
        variables: those results whose shapes are known before anything runs.
        built_in: the labels of the algorithms that only an upgrade of jaxoutage can change.
        ours: those, and the labels of our designs with some arguments bound.
    """

    kind: str
    can_grow: bool
    coordinates: dict[str, tuple[Any, ...]]
    draws: int
    chunk: int
    variables: dict[str, Variable]
    built_in: frozenset[str] = frozenset()
    ours: frozenset[str] = frozenset()

    @cached_property
    def tasks(self) -> list[Task]:
        return tasks_of(self.coordinates)

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What decides the numbers, as JSON values. Of a user's function, that is only a label."""

    @abstractmethod
    def _changes_from(self, stored: dict[str, Any]) -> str:
        """How the `stored` settings differ, where that matters, in words."""

    @abstractmethod
    def attributes(self, variable: str | None = None) -> dict[str, Any]:
        """The NetCDF attributes of a result, or with None the file's format and the like."""

    @abstractmethod
    def prepare(self, tasks: Sequence[Task], progress: bool) -> None:
        """Get ready to compute these tasks."""

    @abstractmethod
    def compute(self, tasks: Sequence[Task], draws: Sequence[int]) -> Iterator[tuple[Task, Chunk]]:
        """Each task's results for these draws, in one piece or in several consecutive ones."""

    @abstractmethod
    def first_call(self, label: str) -> int:
        """The most draws in the first piece of an algorithm's results."""

    def changes_since(self, stored: dict[str, Any], has_random_settings: bool) -> str:
        """Why stored results cannot be used. What a release did not record is not compared."""
        unknown = () if has_random_settings else RANDOM_SETTINGS
        return self._changes_from(stored | {n: x for n, x in self.settings.items() if n in unknown})

    def chunks(self) -> Iterator[range]:
        return spans(0, self.draws, self.chunk)

    def work(self, task: Task) -> Any:
        """A value that is equal for tasks whose results are the same."""
        return task.number

    def result_bytes(self, variables: Mapping[str, Variable]) -> int:
        """The size of all results, with 8 bytes for each entry of the `draw` coordinate."""
        kept = (variable for name, variable in variables.items() if name not in TIMES)
        each = sum(dtype.itemsize * math.prod(sizes.values()) for dtype, sizes in kept)
        return (max(each, 1) * math.prod(map(len, self.coordinates.values())) + 8) * self.draws


def tasks_of(coordinates: Mapping[str, Sequence[Any]]) -> list[Task]:
    """The tasks of a grid, in the C order of its results."""
    positions = enumerate(np.ndindex(*map(len, coordinates.values())))
    settings, points = list(coordinates)[1:], itertools.product(*coordinates.values())
    return [
        Task(*place, label, dict(zip(settings, point, strict=True)))
        for place, (label, *point) in zip(positions, points, strict=True)
    ]


def spans(start: int, stop: int, size: int) -> Iterator[range]:
    return (range(first, min(first + size, stop)) for first in range(start, stop, size))


def length(chunk: Chunk) -> int:
    return len(next(iter(chunk.values())))


def rows(chunk: Chunk, which: Any) -> Chunk:
    return {name: values[which] for name, values in chunk.items()}


def checked_seed(seed: Any) -> int:
    """A seed of at most 32 bits. In single precision, JAX would drop any further ones."""
    if checks.as_count("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return int(seed)


def require_distinct(name: str, values: tuple[Any, ...]) -> None:
    """Refuse coordinates that could not label a dimension."""
    if not values or len(set(values)) < len(values):
        raise ValueError(
            f"{name} must list at least one value, and each only once, not {list(values)}."
        )


def random_settings() -> dict[str, Any]:
    return {name: jax.config.values.get(name, usual) for name, usual in RANDOM_SETTINGS.items()}


def jax_settings() -> dict[str, Any]:
    """The settings of JAX that decide which numbers a seed gives."""
    config = jax.config.values
    unpartitioned = not config.get("jax_threefry_partitionable", True)
    return {
        "precision": checks.real_dtype().name,
        "generator": config["jax_default_prng_impl"] + ", unpartitioned" * unpartitioned,
        **{name: x for name, x in random_settings().items() if x != RANDOM_SETTINGS[name]},
    }


def differences(stored: dict[str, Any], wanted: dict[str, Any], implied: Any = None) -> str:
    """How two sets of settings differ, in words. One that is missing has its `implied` value."""
    found, implied = [], RANDOM_SETTINGS | (implied or {})
    for name in stored | wanted:
        values = [(implied | given).get(name) for given in (stored, wanted)]
        old, new = ("not set" if value is None else value for value in values)
        if old != new:
            found.append(f"{name} was {old} and is now {new}")
    return "; ".join(found)
