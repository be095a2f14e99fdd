"""Tell whether an algorithm has changed, by computing some of its results again.

What a Python function does cannot be read from its code, since it may use any object, module or
file. So a function is known only by its results.
"""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from jaxoutage._numerics import checks
from jaxoutage._sweep.plan import (
    CHECKED_DRAWS,
    RANDOM_SETTINGS,
    TIMES,
    Chunk,
    Plan,
    Task,
    length,
    random_settings,
    rows,
)
from jaxoutage._sweep.running.cluster import Cluster

if TYPE_CHECKING:
    from jaxoutage._sweep.storing.output import Output, Stored

# A sweep's programs run on whole chunks, so in a large grid the check tries only some points.
_POINTS = 8
# Releases differ in the other results of a sweep, such as the beams of an infeasible draw.
_OBJECTIVES = {"sum_rate", "total_power"}


def tasks_to_check(plan: Plan, stored: "Stored") -> list[Task]:
    """Those with stored results. A built-in algorithm's are trusted unless there is a reason."""
    is_extended = stored.is_from_other_release and not stored.is_finished
    trusted = () if is_extended or _may_have_other_draws(stored) else plan.built_in
    return [task for task in plan.tasks if stored.done[task.number] and task.label not in trusted]


def require_unchanged(
    plan: Plan, cluster: Cluster, tasks: Sequence[Task], stored: "Stored", output: "Output"
) -> None:
    """Refuse to go on with a changed function. If an upgrade changed our own design, only warn."""
    changed = []
    for label in plan.coordinates["algorithm"]:
        if own := [task for task in tasks if task.label == label]:
            own = own if plan.kind == "study" else _spread(own)
            changed += [label] * _has_changed(plan, cluster, own, stored, output)
    is_excused = stored.is_from_other_release and not _may_have_other_draws(stored)
    refused = [label for label in changed if not (is_excused and label in plan.ours)]
    if not (labels := refused or changed):
        return
    redo = f"redo={labels[0] if len(labels) == 1 else labels!r}"
    flag = f" (--redo {' '.join(labels)})" * (plan.kind == "sweep")
    cure = f"To discard those results alone, pass {redo}{flag} once."
    if stored.is_finished and not plan.can_grow:
        cure = "The file is finished, so redo cannot change it, but load_sweep still reads it."
    names = " and ".join(map(repr, labels))
    found = f"{output.path} holds results of another version of the algorithm {names}"
    if not refused:
        message = f"{found}, from jaxoutage {stored.release}. They are kept. {cure}"
        return warnings.warn(message, RuntimeWarning, stacklevel=5)
    cause = "something that it uses" if plan.kind == "sweep" else "draw, score or what they use"
    if _may_have_other_draws(stored):
        cause += f", or one of {', '.join(RANDOM_SETTINGS)}"
    raise ValueError(
        f"{found}: it now gives other results on the same draws. Its code has changed, or {cause}. "
        f"{cure} To compute everything again, choose another output."
    )


def require_same_on_all_hosts(plan: Plan, cluster: Cluster, tasks: Sequence[Task]) -> None:
    """Give every host the same draw, and refuse a function whose answers differ between hosts."""
    own = {t.label: t for t in tasks if cluster.spans_hosts and t.label not in plan.built_in}
    for label, task in own.items():
        size = plan.first_call(label) + -plan.first_call(label) % len(cluster.devices)
        found, again = (_computed(plan, task, (0,) * size) for _ in range(2))
        firsts = np.unique(cluster.hosts_of_rows(size), return_index=True)[1]
        if _differing(rows(found, 0 * firsts), rows(found, firsts)) - _differing(found, again):
            raise ValueError(
                f"The algorithm {label!r} gives different results for the same draw on "
                "different hosts. Run the same code, with the same settings, on every host."
            )


def _has_changed(
    plan: Plan, cluster: Cluster, tasks: Sequence[Task], stored: "Stored", output: "Output"
) -> bool:
    """Whether one algorithm gives other results than the stored ones. Warn if none can tell."""
    label = tasks[0].label
    whole = range(min(plan.first_call(label), plan.draws))
    few, unsteady = whole[:CHECKED_DRAWS], set[str]()

    def unlike_stored(task: Task, found: Chunk) -> set[str]:
        def compare() -> list[str]:
            old = output.first_chunk(task, len(whole))
            return sorted(_differing(rows(found, slice(len(few))), old))

        names = set(cluster.on_lead(compare)) - unsteady
        return names & _OBJECTIVES if stored.is_from_other_release and not plan.can_grow else names

    # A call on a few draws is quick, and usually decides. But a function's answer for one draw may
    # depend on the others in the call, so only a call on the whole chunk can show a change.
    quick: dict[int, Chunk] = {}
    with suppress(Exception):
        quick.update((task.number, found) for task, found in plan.compute(tasks, few))
    for task in tasks:
        if task.number in quick and not unlike_stored(task, quick[task.number]):
            continue
        if not (names := unlike_stored(task, found := _computed(plan, task, whole))):
            continue
        # A mismatch shows a change only if the algorithm repeats its own answer. If the stored
        # chunk had another size, it must also give that answer in a call of another size.
        size = cluster.on_lead(lambda task: length(output.first_chunk(task, len(whole))), task)
        unsteady |= _differing(found, _computed(plan, task, whole if size == len(whole) else few))
        if _has_evidence(found, names - unsteady, is_random=bool(unsteady)):
            return True
        if not _has_evidence(found, found.keys() - unsteady - set(TIMES), is_random=True):
            break  # nothing is left that other points could show
    if unsteady:
        warnings.warn(
            f"The algorithm {label!r} does not repeat its own answer on the same draws, so the "
            f"{plan.kind} cannot check that its stored {', '.join(sorted(unsteady))} came from the "
            "same code and settings. They are kept. To have them checked, seed its random numbers.",
            RuntimeWarning,
            stacklevel=6,
        )
    return False


def _has_evidence(found: Chunk, names: Collection[str], is_random: bool) -> bool:
    """Whether these results can show a change. Random flags and counts may repeat by chance."""
    return any(not is_random or n not in found or found[n].dtype.kind in "fc" for n in names)


def _may_have_other_draws(stored: "Stored") -> bool:
    return not stored.has_random_settings and random_settings() != RANDOM_SETTINGS


def _computed(plan: Plan, task: Task, draws: Sequence[int]) -> Chunk:
    return next(plan.compute([task], draws))[1]


def _spread(tasks: Sequence[Task]) -> list[Task]:
    """Some of the tasks, among which every value of every setting occurs at least once."""
    chosen: list[Task] = []
    seen: set[tuple[int, int]] = set()
    for number in np.random.default_rng(0).permutation(len(tasks)):
        values = set(enumerate(tasks[number].position))
        if len(chosen) < _POINTS or not values <= seen:
            chosen.append(tasks[number])
            seen |= values
    return chosen


def _differing(first: Chunk, second: Chunk) -> set[str]:
    """The results that differ on the draws that both chunks have. A missing result is NaN.

    Another processor or number of devices rounds differently, and an iterative method magnifies
    that. So six digits must agree in double precision, and about three in single precision.
    """
    count = min(length(first), length(second))

    def agree(name: str) -> bool:
        if name not in first or name not in second:
            return bool(np.isnan((first | second)[name][:count]).all())
        a, b = first[name][:count], second[name][:count]
        is_single = {a.dtype, b.dtype} & {np.dtype("f4"), np.dtype("c8")}
        tolerance = np.finfo(np.float32 if is_single else checks.real_dtype()).eps ** 0.4
        size = abs(b[np.isfinite(b)]).max(initial=0)
        return a.shape == b.shape and np.allclose(a, b, 0, tolerance * size, equal_nan=True)

    return {name for name in first | second if name not in TIMES and not agree(name)}
