"""How each kind of algorithm turns a chunk of draws into results."""

import functools
from typing import Any

import jax
import numpy as np

from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks, dispatch
from jaxoutage._sweep.planning.grid import TARGETS
from jaxoutage._sweep.planning.options import Options
from jaxoutage._sweep.planning.plan import Plan, Task
from jaxoutage._sweep.planning.sources import RandomDraws
from jaxoutage._sweep.running import functions, program
from jaxoutage._sweep.running.cluster import Cluster

# A function that runs in Python may take seconds a draw, so its results are saved this often.
_PYTHON_DRAWS = 64


class Draws:
    """A sweep's channels, spread over the devices."""

    def __init__(self, plan: Plan, cluster: Cluster) -> None:
        self._source, self._cluster = plan.source, cluster
        self._take = functools.lru_cache(maxsize=2)(self._taken)

    def at(self, task: Task, start: int, size: int) -> Channel:
        point = {n: checks.as_real(n, v) for n, v in task.point.items() if n not in TARGETS}
        static = (isinstance(self._source, RandomDraws),)
        channel, cluster = self._take(start, size), self._cluster
        return program.at_point(channel, cluster.replicate(point), static, cluster.mesh)

    def _taken(self, start: int, size: int) -> Channel:
        # The last chunk is padded with its last draw, so that it needs no program of its own.
        indices = np.minimum(np.arange(start, start + size), self._source.draws - 1)
        return self._cluster.shard(self._source.take(indices))


class Stage:
    """One algorithm's programs. `lowered` holds them, for the runner to compile side by side.

    Ours is one program. A user's function is one too if JAX can trace it, or else is called from
    Python, and another program then scores its beams.
    """

    def __init__(
        self, plan: Plan, cluster: Cluster, draws: Draws, task: Task, size: int, is_chosen: bool
    ) -> None:
        """`is_chosen` says that the user set the chunk's `size`."""
        self._plan, self._cluster, self._draws = plan, cluster, draws
        self.size = size
        self.lowered: dict[str, Any] = {}
        self.compiled: dict[str, Any] = {}
        competitor, options, mesh = task.competitor, plan.options, cluster.mesh
        channel, targets = draws.at(task, 0, size), cluster.replicate(plan.targets(task))
        if competitor.is_built_in:
            unlabelled = competitor._replace(label=str(competitor.algorithm))
            static = (unlabelled, options.limited_to(competitor.takes))
            self.lowered["design"] = program.design_chunk.lower(channel, targets, static, mesh)
            return

        def propose(*arrays: Any) -> functions.Proposal:
            return functions.propose_traced(arrays[0], arrays[1], competitor, options)

        try:  # traced afresh in each sweep, since what the function reads may have changed
            self.lowered["propose"] = program.sharded(propose).lower(channel, targets, (), mesh)
        except Exception:  # if the fault is the function's own, calling it will show it
            if not is_chosen:
                devices = len(cluster.devices)
                self.size = min(size, -(-_PYTHON_DRAWS // devices) * devices)
                channel = draws.at(task, 0, self.size)
        proposal = cluster.shard(functions.blank(channel, options))
        allocate = plan.is_least_power and "rate" not in competitor.takes
        scoring = (Options(options.streams, options.method, options.terms), allocate)
        self.lowered["judge"] = program.judge_chunk.lower(
            (channel, proposal), targets, scoring, mesh
        )

    def run(self, task: Task, start: int, stop: int) -> dict[str, np.ndarray]:
        """The results of the draws from `start` to `stop`, which are at most `size`."""
        plan, cluster = self._plan, self._cluster
        channel, targets = self._draws.at(task, start, self.size), plan.targets(task)
        shared = cluster.replicate(targets)
        if "design" in self.compiled:
            return self._gathered(self.compiled["design"](channel, shared), stop - start)
        if "propose" in self.compiled:
            proposal = self.compiled["propose"](channel, shared)
        else:
            proposal = self._propose_in_python(task, channel, stop - start)
        found = self._gathered(self.compiled["judge"]((channel, proposal), shared), stop - start)
        label, spent = task.competitor.label, found.pop("stream_power")
        functions.require_fair(label, spent, channel, plan.options, targets, start)
        return found

    def _propose_in_python(self, task: Task, channel: Channel, count: int) -> functions.Proposal:
        """Each host works on the draws that its devices hold, and none on the padding."""
        plan, cluster = self._plan, self._cluster
        proposal = functions.blank(channel, plan.options)
        rows, own = cluster.local_part(channel)
        rows = rows[rows < count]

        def fill() -> None:
            if not rows.size:
                return
            real = jax.device_put(own[: rows.size])
            with dispatch.optimized():
                found = functions.propose(task.competitor, real, plan.options, plan.targets(task))
            for whole, part in zip(*map(jax.tree.leaves, (proposal, found)), strict=True):
                whole[rows] = part

        cluster.on_all(fill)
        return cluster.shard(proposal)

    def _gathered(self, found: dict[str, Any], count: int) -> dict[str, np.ndarray]:
        kept = {n: x for n, x in found.items() if n in self._plan.variables or n == "stream_power"}
        return {name: values[:count] for name, values in self._cluster.gather(kept).items()}
