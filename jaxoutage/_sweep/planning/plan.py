"""What a sweep computes: its tasks, the shapes of its results, and the record of its settings."""

import itertools
import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxoutage._design.public.least_power import require_noise
from jaxoutage._numerics import checks
from jaxoutage._sweep.planning.competitors import Competitor
from jaxoutage._sweep.planning.grid import Grid, labels
from jaxoutage._sweep.planning.labels import format_bytes
from jaxoutage._sweep.planning.options import Options, Targets
from jaxoutage._sweep.planning.sources import GivenDraws, Source, static_fields

FORMAT_VERSION = 2

# The settings that format version 1 lacks, each with the value that version 1 implies. A setting is
# recorded only if it has another value, so that older releases can read as many files as possible.
_SINCE_VERSION_2 = {
    "signal": "estimated",
    "normalize": True,
    **dict.fromkeys(["serving", "path_loss_db", "weights", "power", "labelled"]),
    **dict.fromkeys(["target_rate", "noise_var", "error_var"]),
}
# Draws are numbered with 32-bit integers.
_MOST_DRAWS = 2**31 - 1

# One task's results for some draws: an array [draws, ...] for each of the plan's variables.
Chunk = dict[str, np.ndarray]


class Task(NamedTuple):
    """One algorithm at one grid point."""

    number: int  # its index in `Plan.tasks`
    position: tuple[int, ...]  # its index in the results
    competitor: Competitor
    point: dict[str, np.ndarray]


@dataclass(frozen=True)
class Plan:
    """Everything that decides a sweep's numbers. It says nothing of chunks, devices or files."""

    source: Source
    competitors: tuple[Competitor, ...]
    grid: Grid
    options: Options
    weights: np.ndarray | None
    power: np.ndarray | None
    seed: int
    keep_beams: bool

    def __post_init__(self) -> None:
        if self.is_least_power:
            snr_db = self.grid.get("snr_db", 0)
            checks.require("snr_db", snr_db, np.isfinite, "finite for a least power to exist")
            require_noise(self.grid.get("noise_var", 1))
        if self.source.draws > _MOST_DRAWS:
            raise ValueError(
                f"draws must be at most {_MOST_DRAWS:,}, not {self.source.draws:,}, whose results "
                f"would take {format_bytes(self.result_bytes)}."
            )

    @property
    def is_least_power(self) -> bool:
        return "target_rate" in self.grid

    @cached_property
    def coordinates(self) -> dict[str, tuple[Any, ...]]:
        """The labels along each dimension that comes before `draw` in the results."""
        names = tuple(competitor.label for competitor in self.competitors)
        return {"algorithm": names} | {name: labels(values) for name, values in self.grid.items()}

    @cached_property
    def tasks(self) -> list[Task]:
        """In the C order of the results. A journal stores each chunk under its task's number."""
        positions = enumerate(np.ndindex(*map(len, self.coordinates.values())))
        values: Any = itertools.product(self.competitors, *self.grid.values())
        return [
            Task(*place, competitor, dict(zip(self.grid, point, strict=True)))
            for place, (competitor, *point) in zip(positions, values, strict=True)
        ]

    def targets(self, task: Task) -> Targets:
        eps, rate = task.point["eps"], task.point.get("target_rate")
        return Targets.of(self.options, self.seed, eps, rate, self.weights, self.power)

    @property
    def variables(self) -> dict[str, tuple[np.dtype, dict[str, int]]]:
        """Each result's type, and the sizes of its dimensions after the grid's and `draw`."""
        estimate, real, flag = self.source.shapes.estimate, checks.real_dtype(), np.dtype(bool)
        users, transmitters, nr, nt = estimate.shape
        user, stream = {"user": users}, {"stream": max(self.options.streams)}
        variables = {"rate": (real, user | stream), "sum_rate": (real, {})}
        if self.is_least_power:
            variables = {"total_power": (real, {}), "power": (real, {"transmitter": transmitters})}
            variables |= {"feasible": (flag, {}), "outage": (real, user | stream)}
        variables["converged"] = (flag, {})
        if self.keep_beams:
            variables["tx"] = (estimate.dtype, user | {"tx_antenna": nt} | stream)
            variables["rx"] = (estimate.dtype, user | {"rx_antenna": nr} | stream)
        return variables

    @property
    def result_bytes(self) -> int:
        """The size of all results, with 8 bytes for each entry of the `draw` coordinate."""
        each = sum(t.itemsize * math.prod(sizes.values()) for t, sizes in self.variables.values())
        return (each * math.prod(map(len, self.coordinates.values())) + 8) * self.source.draws

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The plan as JSON values. Of a user's function, they record only the label."""
        channel, config = self.source.shapes, jax.config.values
        renamed = [c for c in self.competitors if c.algorithm != c.label]
        labelled = {c.label: c.algorithm if c.is_built_in else "a function" for c in renamed}
        are_pairs = channel.serving == tuple(range(channel.transmitters))
        # These two settings of JAX decide which numbers a seed gives.
        unpartitioned = not config.get("jax_threefry_partitionable", True)
        settings = {
            **self.source.settings(),
            "users": channel.users,
            **static_fields(channel) | ({"serving": None} if are_pairs else {}),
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
            "generator": config["jax_default_prng_impl"] + ", unpartitioned" * unpartitioned,
        }
        settings = json.loads(json.dumps(settings, default=np.ndarray.tolist))
        return {n: value for n, value in settings.items() if value != _SINCE_VERSION_2.get(n, ...)}

    def changes_from(self, stored: dict[str, Any], more: dict[str, Any]) -> str:
        """How the settings, with `more` of them, differ from `stored` ones, in words."""
        wanted, old = self.settings | more, stored.get("channel")
        # Releases up to 0.2.0 took the digest of every copy of a correlation that draws share.
        if isinstance(self.source, GivenDraws) and old not in (None, wanted["channel"]):
            wanted["channel"] = self.source.digest(every_copy=True)
        return differences(stored, wanted)

    @property
    def format_version(self) -> int:
        """The oldest version that can describe this sweep."""
        is_new = self.settings.keys() & _SINCE_VERSION_2 or self.grid["eps"].ndim > 1
        return FORMAT_VERSION if is_new else 1


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    """How two sets of settings differ, in words. The text is empty if they do not."""
    found = []
    for name in stored | wanted:
        values = [(_SINCE_VERSION_2 | given).get(name) for given in (stored, wanted)]
        old, new = ("not set" if value is None else value for value in values)
        if old != new:
            found.append(f"{name} was {old} and is now {new}")
    return "; ".join(found)
