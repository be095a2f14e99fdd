"""A sweep's checked arguments, and the shapes of the results that they ask for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxoutage._design.public.least_power import require_noise
from jaxoutage._numerics import checks
from jaxoutage._sweep.channels.competitors import Competitor
from jaxoutage._sweep.channels.grid import Grid
from jaxoutage._sweep.channels.options import Options, Targets
from jaxoutage._sweep.channels.sources import Source
from jaxoutage._sweep.plan import Task, Variable


@dataclass(frozen=True)
class Request:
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

    @property
    def is_least_power(self) -> bool:
        return "target_rate" in self.grid

    def competitor(self, task: Task) -> Competitor:
        return self.competitors[task.position[0]]

    def values(self, task: Task) -> dict[str, np.ndarray]:
        """The task's settings as numbers. Its coordinates are text where the users' differ."""
        return {n: self.grid[n][i] for n, i in zip(self.grid, task.position[1:], strict=True)}

    def targets(self, task: Task) -> Targets:
        eps, rate = map(self.values(task).get, ("eps", "target_rate"))
        return Targets.of(self.options, self.seed, eps, rate, self.weights, self.power)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        estimate, real, flag = self.source.shapes.estimate, checks.real_dtype(), np.dtype(bool)
        users, transmitters, nr, nt = estimate.shape
        user, stream = {"user": users}, {"stream": max(self.options.streams)}
        found = {"rate": (real, user | stream), "sum_rate": (real, {})}
        if self.is_least_power:
            found = {"total_power": (real, {}), "power": (real, {"transmitter": transmitters})}
            found |= {"feasible": (flag, {}), "outage": (real, user | stream)}
        found["converged"] = (flag, {})
        if self.keep_beams:
            found["tx"] = (estimate.dtype, user | {"tx_antenna": nt} | stream)
            found["rx"] = (estimate.dtype, user | {"rx_antenna": nr} | stream)
        return {name: Variable(*variable) for name, variable in found.items()}
