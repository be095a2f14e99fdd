"""What a sweep computes: its tasks, the shapes of its results, and the record of its settings."""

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
from jaxoutage._sweep.planning.competitors import Competitor
from jaxoutage._sweep.planning.fingerprints import Fingerprint, fingerprint
from jaxoutage._sweep.planning.grid import Grid, labels
from jaxoutage._sweep.planning.options import Options, Targets
from jaxoutage._sweep.planning.sources import Source

FORMAT_VERSION = 2

# The settings that version 1 lacks, with what it meant. They are recorded only if they differ, so
# a sweep that version 1 can describe is still a version 1 sweep.
_SINCE_VERSION_2 = {
    "signal": "estimated",
    "normalize": True,
    **dict.fromkeys(["serving", "path_loss_db", "weights", "power", "labelled"]),
    **dict.fromkeys(["target_rate", "noise_var", "error_var"]),
}


class Task(NamedTuple):
    """One algorithm at one grid point, and its position in the results."""

    competitor: Competitor
    point: dict[str, np.ndarray]
    position: tuple[int, ...]


class Variable(NamedTuple):
    """One result: its type, and its dimensions after the grid's and `draw`."""

    dtype: np.dtype
    sizes: dict[str, int]


@dataclass(frozen=True)
class Plan:
    """Everything that decides a sweep's numbers, and nothing about how they are computed."""

    source: Source
    competitors: tuple[Competitor, ...]
    grid: Grid
    options: Options
    weights: np.ndarray | None
    power: np.ndarray | None
    seed: int
    keep_beams: bool

    @property
    def is_least_power(self) -> bool:
        return "target_rate" in self.grid

    @cached_property
    def coordinates(self) -> dict[str, tuple[Any, ...]]:
        names = tuple(competitor.label for competitor in self.competitors)
        return {"algorithm": names} | {name: labels(values) for name, values in self.grid.items()}

    @property
    def shape(self) -> checks.Shape:
        """The sizes of `coordinates`."""
        return tuple(map(len, self.coordinates.values()))

    @cached_property
    def tasks(self) -> list[Task]:
        values: Any = itertools.product(self.competitors, *self.grid.values())
        return [
            Task(competitor, dict(zip(self.grid, point, strict=True)), position)
            for position, (competitor, *point) in zip(np.ndindex(self.shape), values, strict=True)
        ]

    def targets(self, task: Task) -> Targets:
        eps, rate = task.point["eps"], task.point.get("target_rate")
        return Targets.of(self.options, self.seed, eps, rate, self.weights, self.power)

    @property
    def variables(self) -> dict[str, Variable]:
        layout, real, flag = self.source.layout, checks.real_dtype(), np.dtype(bool)
        user, stream = {"user": layout.users}, {"stream": max(self.options.streams)}
        if self.is_least_power:
            variables = {
                "total_power": Variable(real, {}),
                "power": Variable(real, {"transmitter": len(layout.tx_antennas)}),
                "feasible": Variable(flag, {}),
                "outage": Variable(real, user | stream),
            }
        else:
            variables = {"rate": Variable(real, user | stream), "sum_rate": Variable(real, {})}
        variables["converged"] = Variable(flag, {})
        if self.keep_beams:
            for side, counts in (("tx", layout.tx_antennas), ("rx", layout.rx_antennas)):
                sizes = user | {f"{side}_antenna": max(counts)} | stream
                variables[side] = Variable(jnp.result_type(complex), sizes)
        return variables

    @property
    def result_bytes(self) -> int:
        each = sum(v.dtype.itemsize * math.prod(v.sizes.values()) for v in self.variables.values())
        return (each * math.prod(self.shape) + 8) * self.source.draws

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The plan as JSON values. Runs give the same numbers if these and `functions` agree."""
        labelled = {
            competitor.label: competitor.algorithm if competitor.is_built_in else "a function"
            for competitor in self.competitors
            if competitor.algorithm != competitor.label
        }
        settings = {
            **self.source.settings(),
            **self.source.layout.settings(),
            "draws": self.source.draws,
            "seed": self.seed,
            "algorithms": self.coordinates["algorithm"],
            "labelled": labelled or None,
            **self.grid,
            **self.options._asdict(),
            "weights": self.weights,
            "power": self.power,
            "beams": self.keep_beams,
            "precision": checks.real_dtype().name,
            "generator": _generator(),
        }
        settings = json.loads(json.dumps(settings, default=np.ndarray.tolist))
        return {n: value for n, value in settings.items() if value != _SINCE_VERSION_2.get(n, ...)}

    @cached_property
    def functions(self) -> dict[str, Fingerprint]:
        """The fingerprints of the user's functions. Ask before they run, which may change them."""
        return {c.label: fingerprint(c.algorithm) for c in self.competitors if not c.is_built_in}

    @property
    def format_version(self) -> int:
        is_new = self.settings.keys() & _SINCE_VERSION_2 or self.grid["eps"].ndim > 1
        return FORMAT_VERSION if is_new else 1


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    """How two sets of settings differ, in words; empty if they do not."""
    old, new = _SINCE_VERSION_2 | stored, _SINCE_VERSION_2 | wanted

    def shown(value: Any) -> Any:
        return "not set" if value is None else value

    return "; ".join(
        f"{name} was {shown(old.get(name))} and is now {shown(new.get(name))}"
        for name in stored | wanted
        if old.get(name) != new.get(name)
    )


def _generator() -> str:
    """The JAX settings that decide which numbers a seed gives."""
    suffix = "" if getattr(jax.config, "jax_threefry_partitionable", True) else ", unpartitioned"
    return f"{jax.random.key_impl(jax.random.key(0))}{suffix}"
