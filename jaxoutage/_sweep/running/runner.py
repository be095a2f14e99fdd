"""Compile the algorithms' programs, and loop over the chunks and the tasks."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxoutage._numerics import checks, compiling, workers
from jaxoutage._runtime import cores, host_memory
from jaxoutage._sweep.planning.plan import Plan, Task
from jaxoutage._sweep.running import capacity
from jaxoutage._sweep.running.cluster import Cluster
from jaxoutage._sweep.running.stages import Channels, Stage

# Compiling one program may take a gigabyte, so several are compiled at once only if there is room.
_BYTES_PER_COMPILER = 2**31
_MOST_COMPILERS = 4


class Runner:
    """Computes a plan on a cluster. `chunk` and `progress` are the arguments of `sweep`.

    Attributes:
        size: the number of draws in a chunk.
        stages: the compiled algorithms, by label.
    """

    def __init__(self, plan: Plan, cluster: Cluster, chunk: int | None, progress: bool) -> None:
        self.plan, self.cluster, self._may_split = plan, cluster, chunk is None
        self.size = min(cluster.on_all(lambda: capacity.chunk_size(plan, cluster, chunk)))
        self.stages: dict[str, Stage] = {}
        self._shows_progress = progress and cluster.is_lead

    def compile(self, tasks: Iterable[Task]) -> None:
        """Compile the algorithms of these tasks side by side, before anything runs."""
        cluster, channels = self.cluster, Channels(self.plan, self.cluster)
        for label, task in {task.competitor.label: task for task in tasks}.items():
            self.stages[label] = Stage(channels, task, self.size, self._may_split)
        jobs = [(stage.programs, name) for stage in self.stages.values() for name in stage.programs]
        double = checks.real_dtype() == np.float64

        def compile_one(number: int) -> None:
            programs, name = jobs[number]
            with jax.enable_x64(double):  # the caller's context does not reach other threads
                programs[name] = compiling.fully(programs[name], cluster.devices[0].platform)

        threads = int(max(1, min(cores(), _MOST_COMPILERS, host_memory() / _BYTES_PER_COMPILER)))
        label = "Compiling" if self._shows_progress else ""
        workers.run_all(compile_one, len(jobs), threads, label)
        needed = max((capacity.program_bytes(programs[name]) for programs, name in jobs), default=0)
        cluster.on_all(lambda: capacity.require_room(cluster, self.size, needed))

    def run(self, done: list[int], save: Callable[..., Any]) -> None:
        """Compute each task's draws beyond its `done` ones, and `save(task, first draw, chunk)`.

        All tasks finish one chunk of draws before the next chunk starts. So the pace is even, and
        the estimate of the time left is good.
        """
        draws, count = self.plan.source.draws, sum(done)
        label = ("Resumed" if count else "Sweep") if self._shows_progress else None
        total = draws * len(done)
        with workers.Progress(label, total, unit="designs", done=count, stays=True) as progress:
            for chunk in range(min(done) // self.size * self.size, draws, self.size):
                end = min(chunk + self.size, draws)
                for task in (task for task in self.plan.tasks if done[task.number] < end):
                    stage = self.stages[task.competitor.label]
                    for start in range(chunk, end, stage.size):
                        first, stop = max(start, done[task.number]), min(start + stage.size, end)
                        if first < stop:
                            # Running from `start` keeps each draw's place in its chunk, and so its
                            # rounding, as it is in a run that was never stopped.
                            found = stage.run(task, range(start, stop))
                            save(task, first, {n: x[first - start :] for n, x in found.items()})
                            progress.show(count := count + stop - first)
