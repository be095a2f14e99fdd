"""A study as the engine sees it: its record, and the calls of its functions on a chunk."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxoutage._numerics import checks, dispatch
from jaxoutage._runtime import host_memory
from jaxoutage._sweep.labels import describe_task, format_bytes
from jaxoutage._sweep.plan import (
    CHECKED_DRAWS,
    Chunk,
    Plan,
    Task,
    differences,
    jax_settings,
    spans,
)
from jaxoutage._sweep.running.cluster import Cluster
from jaxoutage._sweep.studies import outcomes
from jaxoutage._sweep.studies.data import Data, DrawnData, copied, keys_of
from jaxoutage._sweep.studies.grid import RESERVED, Function, Grid

# The limits of a default chunk, for each device that Python calls: its draws, and their bytes.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (1000, 2**25), (50_000, 2**29)
# Within those limits a study is cut into at least this many calls, so that a kill loses little,
# unless a call would then get fewer draws than this.
_FEWEST_CALLS = _FEWEST_DRAWS = 16
_METHOD_KEYS, _SCORE_KEYS = 1, 3  # branches of the seed: `key` has this one, and `keys` the next
_TIME_NAMES = {"run_seconds": "Run time", "compile_seconds": "Time to trace and compile"}


class StudyPlan(Plan):
    """Computes a study on a cluster. `chunk` is the argument of `study`."""

    kind, can_grow = "study", True

    def __init__(
        self,
        methods: dict[str, Function],
        data: Data,
        score: Function | None,
        grid: Grid,
        seed: int,
        cluster: Cluster,
        chunk: int | None,
    ) -> None:
        self.methods, self.data, self.score, self._grid = methods, data, score, grid
        self.seed, self._cluster = seed, cluster
        self.coordinates = {"algorithm": tuple(methods), **grid}
        self.draws, self.variables = data.draws, {}
        self.chunk = min(cluster.on_all(self._chunk_size, chunk))
        if isinstance(data, DrawnData):
            data.width = max([2, *map(len, cluster.own_rows(self.chunk))])

    def first_call(self, label: str) -> int:
        return min(CHECKED_DRAWS, self.chunk)

    def chunks(self) -> Iterator[range]:
        """The first chunk is small, so that a fault in any method at any point shows at once.

        It is also the one that is checked, which then repeats the very same call.
        """
        first = min(self.first_call(""), self.draws)
        return itertools.chain([range(first)], spans(first, self.draws, self.chunk))

    def prepare(self, tasks: Sequence[Task], progress: bool) -> None:
        """The user's functions compile what they need as they run."""

    def work(self, task: Task) -> tuple[Any, ...]:
        """What decides the task's draws, then its method's result, and then its score."""
        parts = (self.data, self.methods[task.label], self.score)
        place = dict(zip(self._grid, task.position[1:], strict=True))
        data, method, score = (tuple(place[n] for n in getattr(f, "names", ())) for f in parts)
        return data, (task.position[0], method), score

    def compute(self, tasks: Sequence[Task], draws: Sequence[int]) -> Iterator[tuple[Task, Chunk]]:
        indices = np.array(draws)
        parts = [_Part(self, indices[rows]) for rows in self._cluster.own_rows(len(indices))]
        # In this order, the tasks that share draws or a method's result follow each other.
        for _, group in itertools.groupby(sorted(tasks, key=self.work), self.work):
            equal = list(group)
            chunks = self._cluster.side_by_side([partial(part.run, equal[0]) for part in parts])
            chunk = outcomes.joined(chunks, describe_task(equal[0]))
            yield from ((task, chunk) for task in equal)

    @cached_property
    def settings(self) -> dict[str, Any]:
        return {
            "data": self.data.record(self.draws),
            "draws": self.draws,
            "seed": self.seed,
            "methods": list(self.methods),
            "grid": {name: list(values) for name, values in self._grid.items()},
            **jax_settings(),
        }

    def _changes_from(self, stored: dict[str, Any]) -> str:
        if "grid" not in stored:
            return "it is a sweep, not a study"

        def fixed(settings: dict[str, Any]) -> dict[str, Any]:
            free = dict.fromkeys(("draws", "methods", "grid"))
            return settings | free | {"the list of settings": sorted(settings["grid"])}

        is_as_long = stored["draws"] == self.draws
        data = self.settings["data"] if is_as_long else self.data.record(stored["draws"])
        return differences(fixed(stored), fixed(self.settings | {"data": data}))

    def attributes(self, variable: str | None = None) -> dict[str, Any]:
        if variable is None:
            return {"format": "jaxoutage study", "format_version": 3}
        return {"long_name": _TIME_NAMES[variable], "units": "s"} if variable in _TIME_NAMES else {}

    def _chunk_size(self, chunk: int | None) -> int:
        names, cluster = self.data.names, self._cluster
        points = itertools.product(*(self._grid[name] for name in names))
        each = max(self.data.draw_bytes(dict(zip(names, p, strict=True))) for p in points) or 1
        hosts = len(cluster.devices) // len(cluster.local_devices)
        if chunk is None:
            chunk = self._default_chunk(each, len(cluster.callers) * hosts)
        size = min(checks.as_count("chunk", chunk), max(self.draws, CHECKED_DRAWS))
        if (needed := 2 * each * -(-size // hosts)) > host_memory():  # a method gets its own copy
            raise ValueError(
                f"A chunk of {size:,} draws needs at least {format_bytes(needed)} of memory, but "
                f"this machine has {format_bytes(host_memory())}. Use a smaller chunk."
            )
        return size

    def _default_chunk(self, draw_bytes: int, callers: int) -> int:
        """It depends on no timing, so a resumed study is cut like one that was never stopped."""
        is_cpu = self._cluster.devices[0].platform == "cpu"
        most, room = _CPU_CHUNK if is_cpu else _ACCELERATOR_CHUNK
        most = max(1, min(most, room // draw_bytes)) * callers
        rest = max(1, self.draws - CHECKED_DRAWS)
        calls_per_chunk = len({self.work(task)[:2] for task in self.tasks})
        wanted = min(math.ceil(_FEWEST_CALLS / calls_per_chunk), rest // _FEWEST_DRAWS)
        chunks = max(wanted, math.ceil(rest / most))
        return min(most, max(CHECKED_DRAWS, math.ceil(rest / chunks)))


class _Part:
    """One device's part of a chunk. It keeps the latest draws and result for the next task."""

    def __init__(self, plan: StudyPlan, indices: np.ndarray) -> None:
        self._plan, self._indices = plan, indices
        self._latest: tuple[Any, ...] = (None, None)

    @dispatch.optimized()  # or else earlier calls would change the rounding
    def run(self, task: Task) -> Chunk:
        plan, count, work = self._plan, len(self._indices), self._plan.work(task)
        method, score = plan.methods[task.label], plan.score
        if work[0] != self._latest[0]:
            self._data = plan.data.take(self._indices, task.point)
        if work[:2] != self._latest[:2]:
            call = self._bound(method, task, _METHOD_KEYS)
            self._result, self._times = outcomes.timed(call, count)
        self._latest, result = work, self._result
        if score is not None:
            result = self._bound(score, task, _SCORE_KEYS, f" of {task.label!r}")(copied(result))
        source = f"{'The method' if score is None else 'The score of'} {describe_task(task)}"
        return outcomes.as_chunk(result, count, source, (*RESERVED, *task.point)) | self._times

    def _bound(self, function: Function, task: Task, branch: int, whose: str = "") -> Any:
        wanted = {"key": (np.array(0), branch), "keys": (self._indices, branch + 1)}
        keys = {name: keys_of(self._plan.seed, *wanted[name]) for name in function.keys}
        where: Any = {"point": task.point, "draws": self._indices, "whose": whose}
        return partial(function, copied(self._data), **where | keys)
