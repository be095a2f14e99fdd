"""Tell whether an algorithm has changed, by computing some of its results again.

What a Python function does cannot be read from its code, since it may use any object, module or
file. So a function is known only by its results.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxoutage._numerics import checks
from jaxoutage._sweep.planning.plan import Chunk, Task
from jaxoutage._sweep.running.runner import Runner

# The check recomputes the first `_DRAWS` draws. In a large grid it tries at least `_POINTS` points.
_DRAWS = 4
_POINTS = 8


def has_changed(
    runner: Runner, tasks: Sequence[Task], stored: Callable[..., Chunk], is_upgraded: bool
) -> bool:
    """Whether one algorithm gives other results than the stored ones. Warn if that is unknowable.

    Args:
        runner: has compiled the algorithm.
        tasks: the algorithm's tasks that have stored results.
        stored: `Output.first_chunk`, which is called only on the lead host.
        is_upgraded: whether another release of jaxoutage computed the stored results.
    """
    label, on_lead = tasks[0].competitor.label, runner.cluster.on_lead
    stage, total = runner.stages[label], runner.plan.source.draws
    whole = range(min(stage.size, total))
    # Releases differ in details such as the beams that they report for an infeasible draw.
    names = {"sum_rate", "total_power"} if is_upgraded else runner.plan.variables

    def is_stored(task: Task, found: Chunk) -> bool:
        compared = {name: values[:_DRAWS] for name, values in found.items() if name in names}
        return on_lead(lambda: _agree(compared, stored(task, len(whole))))

    for task in _spread(tasks):
        # A call on a few draws is quick, and usually decides. But a function's answer for one draw
        # may depend on the others in the call, so only a call on the whole chunk can show a change.
        with suppress(Exception):
            if is_stored(task, stage.run(task, whole[:_DRAWS])):
                continue
        if is_stored(task, found := stage.run(task, whole)):
            continue
        # A mismatch shows a change only if the algorithm repeats its own answer. If the stored
        # chunk had another size, it must also give that answer in a call of another size.
        size = on_lead(lambda task: len(stored(task, len(whole))["converged"]), task)
        if _agree(found, stage.run(task, whole if size == len(whole) else whole[:_DRAWS])):
            return True
        warnings.warn(
            f"The algorithm {label!r} does not repeat its own answer on the same draws, so the "
            "sweep cannot check that its stored results came from the same code and settings. "
            "They are kept. To have them checked, seed its random numbers.",
            RuntimeWarning,
            stacklevel=4,
        )
        break
    return False


def require_same_on_all_hosts(runner: Runner) -> None:
    """Give every host the same draw, and refuse a function whose answers differ between hosts."""
    tasks = {t.competitor.label: t for t in runner.plan.tasks if not t.competitor.is_built_in}
    for label, stage in runner.stages.items():
        if runner.cluster.spans_hosts and label in tasks:
            found = stage.run(tasks[label], (0,) * stage.size)
            rows = np.unique(runner.cluster.hosts_of_rows(stage.size), return_index=True)[1]
            lead, each = ({n: x[r] for n, x in found.items()} for r in (0 * rows, rows))
            is_same = _agree(lead, each)
            if not is_same and _agree(found, stage.run(tasks[label], (0,) * stage.size)):
                raise ValueError(
                    f"The algorithm {label!r} gives different results for the same draw on "
                    "different hosts. Run the same code, with the same settings, on every host."
                )


def _spread(tasks: Sequence[Task]) -> list[Task]:
    """Some of the tasks, among which every value of every setting occurs at least once."""
    chosen: list[Task] = []
    seen: set[Any] = set()
    for number in np.random.default_rng(0).permutation(len(tasks)):
        values = set(enumerate(tasks[number].position))
        if len(chosen) < _POINTS or not values <= seen:
            chosen.append(tasks[number])
            seen |= values
    return chosen


def _agree(first: Chunk, second: Chunk) -> bool:
    """Whether the results in `first` equal those in `second`, on the draws that both have.

    Another processor or number of devices rounds differently, and an iterative method magnifies
    that. So six digits must agree in double precision, and about three in single precision.
    """
    tolerance = np.finfo(checks.real_dtype()).eps ** 0.4
    pairs = ((x[: len(second[name])], second[name][: len(x)]) for name, x in first.items())
    return all(
        np.allclose(a, b, 0, tolerance * abs(b[np.isfinite(b)]).max(initial=0), equal_nan=True)
        for a, b in pairs
    )
