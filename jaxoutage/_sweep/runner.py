"""The loop over chunks and tasks."""

from collections.abc import Callable, Generator
from typing import Any

import jax
import numpy as np

from jaxoutage._numerics import checks
from jaxoutage._sweep.cluster import Cluster
from jaxoutage._sweep.plan import Plan, Task
from jaxoutage._sweep.program import design_chunk

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,} designs, {elapsed} gone, {remaining} left"


def run(
    plan: Plan, cluster: Cluster, size: int, done: list[int], progress: bool
) -> Generator[tuple[int, int, dict[str, np.ndarray]], None, None]:
    """Yield (task, first draw, results) for all work beyond the `done` draws of each task.

    Every task takes its turn on a chunk before the next is drawn, so the pace is even and the time
    left can be believed.
    """
    from tqdm import tqdm

    draws = plan.source.draws
    key = cluster.replicate(jax.random.key_data(jax.random.key(plan.seed)))

    def chunk_at(start: int) -> Any:
        # The last chunk is padded with its last draw, so that it needs no program of its own.
        indices = np.minimum(np.arange(start, start + size), draws - 1)
        return cluster.shard(plan.source.take(indices))

    def point_of(task: Task) -> Any:
        return cluster.replicate({n: checks.as_real(n, value) for n, value in task.point.items()})

    with tqdm(
        desc="Sweep",
        total=draws * len(done),
        initial=sum(done),
        disable=not (progress and cluster.is_lead),
        bar_format=_BAR,
        smoothing=0,
        mininterval=0.5,
    ) as bar:
        programs: dict[str, Callable[..., Any]] = {}
        for task, count in zip(plan.tasks, done, strict=True):
            if count < draws and task.algorithm not in programs:
                bar.set_description_str(f"Compiling {task.algorithm}")
                programs[task.algorithm] = design_chunk.lower(
                    chunk_at(0),
                    point_of(task),
                    key,
                    algorithm=task.algorithm,
                    options=plan.options.taken_by(task.algorithm),
                    mesh=cluster.mesh,
                ).compile()
        bar.set_description_str("Resumed" if any(done) else "Sweep")
        if not bar.disable:
            bar.unpause()  # compiling says nothing about the time left

        for start in range(min(done) // size * size, draws, size):
            channel, stop = chunk_at(start), min(start + size, draws)
            for number, task in enumerate(plan.tasks):
                if (first := max(start, done[number])) < stop:
                    found = programs[task.algorithm](channel, point_of(task), key)
                    found = cluster.gather({name: found[name] for name in plan.variables})
                    new = slice(first - start, stop - start)
                    yield number, first, {name: values[new] for name, values in found.items()}
                    bar.update(stop - first)
