"""The loop over chunks and tasks."""

from collections.abc import Generator

import jax
import numpy as np

from jaxoutage._numerics import checks, compiling, workers
from jaxoutage._runtime import cores, host_memory
from jaxoutage._sweep.planning.plan import Plan
from jaxoutage._sweep.running.cluster import Cluster
from jaxoutage._sweep.running.stages import Draws, Stage

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,} designs, {elapsed} gone, {remaining} left"
# Each compilation may take a gigabyte, so programs are compiled side by side only with room.
_BYTES_PER_COMPILER = 2**31
_MOST_COMPILERS = 4


def run(
    plan: Plan, cluster: Cluster, size: int, is_chosen: bool, progress: bool, done: list[int]
) -> Generator[tuple[int, int, dict[str, np.ndarray]], None, None]:
    """Yield (task, first draw, results) for all work beyond the `done` draws of each task.

    Every task takes its turn on a chunk of `size` draws before the next is drawn, so the pace is
    even and the time left can be believed.
    """
    from tqdm import tqdm

    total, draws = plan.source.draws, Draws(plan, cluster)
    is_shown = progress and cluster.is_lead
    stages: dict[str, Stage] = {}
    for task, count in zip(plan.tasks, done, strict=True):
        if count < total and task.competitor.label not in stages:
            stages[task.competitor.label] = Stage(plan, cluster, draws, task, size, is_chosen)
    _compile(list(stages.values()), cluster.devices[0].platform, "Compiling" if is_shown else None)

    with tqdm(
        desc="Resumed" if any(done) else "Sweep",
        total=total * len(done),
        initial=sum(done),
        disable=not is_shown,
        bar_format=_BAR,
        smoothing=0,
        mininterval=0.5,
    ) as bar:
        for chunk in range(min(done) // size * size, total, size):
            end = min(chunk + size, total)
            for number, task in enumerate(plan.tasks):
                if done[number] >= end:
                    continue
                stage = stages[task.competitor.label]
                for start in range(chunk, end, stage.size):
                    first, stop = max(start, done[number]), min(start + stage.size, end)
                    if first < stop:
                        found = stage.run(task, start, stop)
                        yield number, first, {n: x[first - start :] for n, x in found.items()}
                        bar.update(stop - first)


def _compile(stages: list[Stage], platform: str, label: str | None) -> None:
    jobs = [(stage, name) for stage in stages for name in stage.lowered]
    double = checks.real_dtype() == np.float64

    def compile_one(number: int) -> None:
        stage, name = jobs[number]
        with jax.enable_x64(double):  # the caller's context does not reach other threads
            stage.compiled[name] = compiling.fully(stage.lowered[name], platform)

    threads = int(max(1, min(cores(), _MOST_COMPILERS, host_memory() / _BYTES_PER_COMPILER)))
    workers.run_all(compile_one, len(jobs), threads, label)
