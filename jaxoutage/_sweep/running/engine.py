"""Run a plan: find what is stored, check it, compute the rest chunk by chunk, and save each."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any

import jax

from jaxoutage._files.atomic import PathLike
from jaxoutage._numerics import checks, workers
from jaxoutage._runtime import require_sound_backend
from jaxoutage._sweep.labels import format_bytes
from jaxoutage._sweep.plan import Plan, differences, length
from jaxoutage._sweep.running import recheck
from jaxoutage._sweep.running.cluster import Cluster
from jaxoutage._sweep.storing import reading, results

if TYPE_CHECKING:
    from xarray import Dataset

# Every host holds the `draw` coordinate in memory, which would take 8 GB beyond this.
_MOST_DRAWS = 10**9 - 1


def run(plan: Plan, cluster: Cluster, out: PathLike | None, redo: Any, progress: bool) -> "Dataset":
    """The plan's results. `out`, `redo` and `progress` are the arguments of `sweep` and `study`."""
    redo = () if redo is None else redo
    redo = tuple(redo) if isinstance(redo, Iterable) and not isinstance(redo, str) else (redo,)
    for label in redo:
        checks.require_choice("redo", label, plan.coordinates["algorithm"])
    if plan.draws > _MOST_DRAWS:
        raise ValueError(
            f"draws must be at most {_MOST_DRAWS:,}, not {plan.draws:,}, whose results would take "
            f"{format_bytes(plan.result_bytes(plan.variables))} or more. Ask for fewer, or run "
            "several seeds, each with its own out=."
        )
    require_sound_backend(cluster.devices[0].platform)
    _require_same_call(plan, cluster, has_file=out is not None)
    progress = progress and cluster.is_lead
    # The kernels choose their widths by the default device while they are traced.
    with jax.default_device(cluster.local_devices[0]):
        if out is None:
            return _in_memory(plan, cluster, progress)
        return _on_disk(plan, cluster, out, redo, progress)


def _in_memory(plan: Plan, cluster: Cluster, progress: bool) -> "Dataset":
    memory = results.Memory(plan)
    cluster.on_all(memory.require_room)
    plan.prepare(plan.tasks, progress)
    recheck.require_same_on_all_hosts(plan, cluster, plan.tasks)
    _compute(plan, [0] * len(plan.tasks), partial(cluster.on_all, memory.save), progress)
    return memory.finish()


def _on_disk(
    plan: Plan, cluster: Cluster, out: PathLike, redo: Sequence[str], progress: bool
) -> "Dataset":
    from jaxoutage._sweep.storing.output import Output, Stored  # some Pythons have no sqlite3

    with closing(Output(plan, out, redo)) as output:
        stored = Stored(*cluster.on_lead(output.open))
        checked = recheck.tasks_to_check(plan, stored)
        unfinished = [task for task in plan.tasks if stored.done[task.number] < plan.draws]
        plan.prepare(checked + unfinished, progress)
        recheck.require_same_on_all_hosts(plan, cluster, checked + unfinished)
        recheck.require_unchanged(plan, cluster, checked, stored, output)
        if not stored.is_finished:
            done = cluster.on_lead(output.begin)
            _compute(plan, done, partial(cluster.on_lead, output.save), progress)
            cluster.on_lead(output.finish)
    return results.select(reading.load_sweep(out), plan)


def _compute(plan: Plan, done: list[int], save: Callable[..., Any], progress: bool) -> None:
    """Compute each task's draws beyond its `done` ones, and `save(task, first draw, chunk)`.

    All tasks finish one chunk of draws before the next chunk starts. So the pace is even, and the
    estimate of the time left is good.
    """
    count, total = sum(done), plan.draws * len(done)
    label = ("Resumed" if count else plan.kind.capitalize()) if progress else None
    with workers.Progress(label, total, unit="designs", done=count, stays=True) as bar:
        for draws in plan.chunks():
            for first in sorted({start for start in done if start < draws.stop}):
                tasks = [task for task in plan.tasks if done[task.number] == first]
                for task, chunk in plan.compute(tasks, range(first, draws.stop)):
                    save(task, done[task.number], chunk)
                    done[task.number] += length(chunk)
                    bar.show(count := count + length(chunk))


def _require_same_call(plan: Plan, cluster: Cluster, has_file: bool) -> None:
    more = results.library_versions() | {"file": has_file, "chunk": plan.chunk}
    lead, *others = cluster.on_all(lambda: plan.settings | more)
    for host, other in enumerate(others, 1):
        if changes := differences(lead, other):
            raise ValueError(
                f"Process {host} was given another {plan.kind} than process 0: {changes}. "
                "Run the same one, with the same libraries, on every host."
            )
