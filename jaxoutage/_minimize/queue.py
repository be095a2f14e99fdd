"""Run a queue of searches in a fixed number of slots. A slot that is done takes the next search.

So every evaluation is a batch of searches that still need it, and a slow one holds up no other.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._minimize.problem import TracedProblem
from jaxoutage._minimize.sqp import search
from jaxoutage._minimize.sqp.accuracy import violations
from jaxoutage._minimize.sqp.state import SLOTS, Search
from jaxoutage._minimize.sqp.status import RUNNING, Status
from jaxoutage._numerics.lanes import select


class _Slots(NamedTuple):
    job: Array  # each slot's place in the queue. Beyond its end, the slot only repeats work
    draw: Any
    search: Search
    next_job: Array
    results: dict[str, Array]  # of the whole queue


def solve_queue(
    seed: Any,
    data: Any,
    constants: dict[str, Any],
    steps: Array,
    tolerance: Array,
    problem: TracedProblem,
    count: Array | None = None,
) -> dict[str, Any]:
    """The results of one search for each seed and draw, or for only the first `count` of them."""
    size, width = len(jax.tree.leaves(seed)[0]), problem.width
    end = size if count is None else count
    form = problem.form
    begin = jax.vmap(partial(search.begin, steps=steps, form=form))
    advance = jax.vmap(
        partial(search.advance, tolerance=tolerance, steps=steps, form=form), axis_name=SLOTS
    )

    def outcome(done: Search) -> dict[str, Array]:
        # The multipliers come back to the user's units. They mean nothing away from an optimum.
        unit = jnp.where(done.status == Status.CONVERGED, done.model.unit, jnp.nan)
        return {
            "x": done.best.x,
            "values": done.best.values,
            "missed": jnp.where(
                done.best_rank < 2, 0, violations(done.best.values[1:], form).sum()
            ),
            "feasible": done.best_rank < 2,
            "multipliers": done.step.multipliers * unit,
            "bound_multipliers": done.step.forces * unit / done.model.sizes,
            "status": done.status,
            "evaluations": done.evaluations,
        }

    def refill(old: _Slots) -> _Slots:
        is_done = old.search.status != RUNNING
        place = jnp.where(is_done & (old.job < end), old.job, size)
        found = jax.vmap(outcome)(old.search)
        results = jax.tree.map(lambda x, y: x.at[place].set(y, mode="drop"), old.results, found)
        job = jnp.where(is_done, old.next_job + jnp.cumsum(is_done) - 1, old.job)
        seeds, draws = jax.tree.map(lambda x: x[jnp.minimum(job, end - 1)], (seed, data))
        fresh = search.begun_again(
            old.search, begin(*problem.start(constants["start"], seeds, draws))
        )
        searches = jax.vmap(lambda new, *both: select(new, *both))(is_done, fresh, old.search)
        return _Slots(job, draws, searches, old.next_job + is_done.sum(), results)

    def turn(slots: _Slots) -> _Slots:
        slots = lax.cond((slots.search.status != RUNNING).any(), refill, lambda same: same, slots)
        jacobian, values = problem.evaluate(constants["evaluate"], slots.search.trial, slots.draw)
        return slots._replace(search=advance(slots.search, values, jacobian))

    # All slots begin as done, with no job.
    idle = begin(*jnp.zeros((3, width, sum(form.leaves))))
    idle = idle._replace(status=idle.status * 0)
    results = jax.tree.map(
        lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), jax.vmap(outcome)(idle)
    )
    draws = jax.tree.map(lambda x: jnp.zeros((width, *x.shape[1:]), x.dtype), data)
    slots = _Slots(jnp.full(width, size), draws, idle, jnp.array(0), results)
    results = lax.while_loop(
        lambda s: (s.job < end).any() | (s.next_job < end), turn, slots
    ).results
    values = results["values"]
    return results | {
        "x": problem.variables.unpack(results["x"]),
        "bound_multipliers": problem.variables.unpack(results["bound_multipliers"]),
        "constraints": problem.constraints.unpack(values[:, 1:]),
        "multipliers": problem.constraints.unpack(results["multipliers"]),
    }
