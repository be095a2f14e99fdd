"""How one algorithm turns a chunk of draws into results."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks, dispatch
from jaxoutage._runtime import single_threaded_blas
from jaxoutage._sweep.channels import functions, program
from jaxoutage._sweep.channels.grid import PILOT_SETTINGS, TARGETS
from jaxoutage._sweep.channels.options import Options
from jaxoutage._sweep.channels.request import Request
from jaxoutage._sweep.channels.sources import RandomDraws
from jaxoutage._sweep.plan import Chunk, Task
from jaxoutage._sweep.running.cluster import Cluster

# A function that runs in Python may take seconds for a draw, so its results are saved this often.
_PYTHON_DRAWS = 64


class Channels:
    """A sweep's channels at any grid point, with the draws split among the devices."""

    def __init__(self, request: Request, cluster: Cluster) -> None:
        self.request, self.cluster = request, cluster
        self._at_point = cluster.program(program.at_point, isinstance(request.source, RandomDraws))
        self._take = functools.lru_cache(maxsize=2)(self._taken)  # all tasks use the same draws

    @dispatch.own_settings()
    def at(self, task: Task, draws: Sequence[int], size: int) -> Channel:
        """These draws, with the last repeated up to `size` so that no other size is compiled."""
        point = self.request.values(task)
        pilots = {n: tuple(np.ravel(x)) for n, x in point.items() if n in PILOT_SETTINGS}
        return self._at_point(self._take(draws, size, **pilots), _channel_settings(point))

    @dispatch.own_settings()
    def shapes(self, task: Task, size: int) -> Channel:
        """The shapes of what `at` returns. Finding them runs nothing on a device."""
        drawn = jax.tree.map(lambda x: x.update(shape=(size, *x.shape)), self.request.source.shapes)
        return self._at_point.eval_shape(drawn, _channel_settings(self.request.values(task)))

    def _taken(self, draws: Sequence[int], size: int, **pilots: Any) -> Channel:
        indices = np.pad(np.array(draws, np.int32), (0, size - len(draws)), "edge")
        return self.cluster.shard(self.request.source.take(indices, **pilots))


class Stage:
    """The programs of one algorithm, which take at most `size` draws at a time.

    A built-in algorithm is one program, "design". A user's function is the program "propose" if JAX
    can trace it, and is otherwise called from Python. The program "judge" then scores its beams.

    Args:
        task: any of the algorithm's tasks.
        size: the draws in a chunk.
        may_split: whether a function that runs in Python may take less than a chunk at a time.

    Attributes:
        programs: the programs by name. They start out lowered, and the plan replaces each with
            its compiled form.
    """

    def __init__(self, channels: Channels, task: Task, size: int, may_split: bool) -> None:
        request, cluster = channels.request, channels.cluster
        self._request, self._cluster, self._channels, self.size = request, cluster, channels, size
        self.programs: dict[str, Any] = {}
        competitor, options = request.competitor(task), request.options
        channel, targets = channels.shapes(task, size), request.targets(task)

        def lower(name: str, function: Callable[..., Any], per_draw: Any, *static: Any) -> None:
            self.programs[name] = cluster.program(function, *static).lower(per_draw, targets)

        # The user's debugging settings, such as strict promotion, apply only to the user's code.
        lower_own = dispatch.own_settings()(lower)
        if competitor.is_built_in:
            unlabelled = competitor._replace(label=str(competitor.algorithm))
            taken = options.limited_to(competitor.takes)
            lower_own("design", program.design_chunk, channel, unlabelled, taken)
            return

        # Each sweep traces a new `propose`, since a value that the function reads may have changed.
        # If the trace fails by the function's own fault, the call from Python will raise the error.
        def propose(channel: Channel, targets: Any) -> functions.Proposal:
            return functions.propose_traced(competitor, channel, options, targets)

        with suppress(Exception):
            lower("propose", propose, channel)
        if not all(cluster.on_all(lambda: bool(self.programs))):
            self.programs.clear()
            if may_split:
                self.size = min(size, _PYTHON_DRAWS + -_PYTHON_DRAWS % len(cluster.devices))
                channel = channels.shapes(task, self.size)
        scoring = Options(options.streams, options.method, options.terms)
        allocate = request.is_least_power and not competitor.chooses_powers
        proposal = jax.eval_shape(lambda: functions.blank(channel, options))
        lower_own("judge", program.judge_chunk, (channel, proposal), scoring, allocate)

    def run(self, task: Task, draws: Sequence[int]) -> Chunk:
        """The task's results for at most `size` draws, whose numbers are a range or a tuple."""
        request, targets = self._request, self._request.targets(task)
        channel = self._channels.at(task, draws, self.size)

        @dispatch.own_settings()
        def call(name: str, per_draw: Any) -> Any:
            with single_threaded_blas():
                return jax.block_until_ready(self.programs[name](per_draw, targets))

        if "design" in self.programs:
            found = call("design", channel)
        elif "propose" in self.programs:
            found = call("judge", (channel, call("propose", channel)))
        else:
            found = call("judge", (channel, self._propose_in_python(task, channel, len(draws))))
        kept = {n: x for n, x in found.items() if n in request.variables or n == "stream_power"}
        kept = {name: x[: len(draws)] for name, x in self._cluster.gather(kept).items()}
        if (spent := kept.pop("stream_power", None)) is not None:
            functions.require_fair(task.label, spent, channel, request.options, targets, draws)
        return kept

    def _propose_in_python(self, task: Task, channel: Channel, count: int) -> functions.Proposal:
        """Each host calls the function on those of the first `count` rows that its devices hold."""
        request, cluster = self._request, self._cluster
        proposal, whole = functions.blank(channel, request.options), cluster.gather(channel)
        rows = np.flatnonzero(cluster.hosts_of_rows(self.size)[:count] == jax.process_index())
        # A bad draw is NaN, on which the function might raise. Its results are NaN in any case.
        arrays = (x.reshape(self.size, -1)[rows] for x in jax.tree.leaves(whole))
        rows = rows[np.all([np.isfinite(x).all(1) for x in arrays], 0)]

        def fill() -> None:
            own, targets = jax.device_put((whole[rows], request.targets(task)))
            with dispatch.optimized():  # or else earlier calls would change the rounding
                found = functions.propose(request.competitor(task), own, request.options, targets)
            for array, part in zip(*map(jax.tree.leaves, (proposal, found)), strict=True):
                array[rows] = jax.device_get(part)

        cluster.on_all(lambda: fill() if rows.size else None)
        return cluster.shard(proposal)


def _channel_settings(point: dict[str, np.ndarray]) -> dict[str, Any]:
    """The settings that `program.at_point` applies to the draws."""
    names = point.keys() - {*TARGETS, *PILOT_SETTINGS}
    return {name: checks.as_real(name, point[name]) for name in names}
