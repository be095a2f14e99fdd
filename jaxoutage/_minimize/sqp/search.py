"""The search for one problem, one evaluation at a time.

The search never calls the problem. It names a trial point, and `advance` is told what was found
there. So one batched evaluation can serve many searches, each at a different stage.
"""

import jax.numpy as jnp
from jax import Array

from jaxoutage._minimize.sqp import bfgs, probes, verdict
from jaxoutage._minimize.sqp.accuracy import (
    accuracy,
    epsilon,
    feasibility_rank,
    margins,
    term_sizes,
    violations,
)
from jaxoutage._minimize.sqp.learning import learnt
from jaxoutage._minimize.sqp.probes import Stage
from jaxoutage._minimize.sqp.restarts import rescaled, with_progress
from jaxoutage._minimize.sqp.scaling import (
    per_leaf,
)
from jaxoutage._minimize.sqp.state import Bounds, Form, Model, Point, Progress, Search, Step
from jaxoutage._minimize.sqp.status import RUNNING, Status
from jaxoutage._minimize.sqp.step import next_step, usable_bounds
from jaxoutage._numerics.lanes import select

# The limit on the scaled multipliers. It is raised where it keeps the search infeasible.
_FIRST_MOST_MULTIPLIER = 1e4


def begin(x: Array, lower: Array, upper: Array, steps: Array, form: Form) -> Search:
    """A search whose first trial is x, moved within the bounds."""
    size, rows = len(x), len(form.equalities)
    zero, each, count = jnp.zeros(()), jnp.zeros(rows), jnp.zeros_like(steps)
    none, no = jnp.zeros_like(x), count > 0
    x = jnp.clip(x, lower, upper) if form.has_bounds else x
    point = Point(x, jnp.zeros(1 + rows))
    is_active = jnp.zeros(rows + 2 * size * form.has_bounds, bool)
    return Search(
        trial=x,
        is_jump=~no,
        bounds=Bounds(lower, upper, jnp.zeros((2, size), bool)),
        current=point,
        jacobian=jnp.zeros((1 + rows, size)),
        margins=each,
        model=Model(none, zero + 1, bfgs.identity(size), zero, zero),
        step=Step(none, none, zero, no, each, each, none, is_active, no),
        probes=probes.no_probes(form),
        most_multiplier=zero + _FIRST_MOST_MULTIPLIER,
        first_value=zero,
        first_slope=zero,
        first_sizes=none,
        least_sizes=none,
        best=point,
        best_rank=count + 3,
        halted=jnp.full(2, jnp.inf, float),
        retries=count,
        progress=Progress(steps, zero, zero + jnp.inf),
        is_far=no,
        evaluations=count,
        steps_left=steps + 1,
        is_stuck=no,
        status=count + RUNNING,
    )


def begun_again(old: Search, new: Search) -> Search:
    """`new`, but with the parts of `old` that are written before they are read, to save copying."""
    return new._replace(
        model=new.model._replace(inverse_hessian=old.model.inverse_hessian),
        probes=old.probes._replace(stage=new.probes.stage),
    )


def state_size(form: Form) -> int:
    """About how many numbers one search holds."""
    size, rows = (
        sum(form.leaves),
        8 * form.slots + 4 * len(form.equalities) + 2 * probes.MOST_PROBES,
    )
    return size * (rows + bfgs.stored_rows(size))


def advance(
    search: Search, values: Array, jacobian: Array, tolerance: Array, steps: Array, form: Form
) -> Search:
    """Take in the evaluation at `search.trial`, and choose the next trial or a final status."""
    # A constraint may be +∞, as with a cap that is no cap. It then has no use for a gradient.
    is_slack = (values == jnp.inf) & jnp.concatenate([jnp.zeros(1, bool), ~form.is_equality])
    is_fixed = form.has_bounds and search.bounds.lower == search.bounds.upper
    jacobian = jnp.where(is_slack[:, None] | is_fixed, 0, jacobian)
    has_values, has_slopes = (jnp.isfinite(values) | is_slack).all(), jnp.isfinite(jacobian).all()
    is_usable, is_first, old = has_values & has_slopes, search.steps_left > steps, search
    is_step = search.probes.stage == Stage.STEP

    known = accuracy(search, form)
    terms = term_sizes(search.trial, jacobian, search.model.sizes, form)
    rank = feasibility_rank(values, terms, search.margins, form)
    has_no_floor = (values[0] == -jnp.inf) & (rank < 2) & ~is_first
    search = _recorded(search, values, rank, (has_values & is_step) | has_no_floor, form)
    search, is_trusted = learnt(search, values, jacobian, is_usable, known, tolerance, form)
    search = search._replace(steps_left=search.steps_left - is_step)
    search = with_progress(search, form)
    search = rescaled(search, is_first, is_step, is_trusted, form)

    known = accuracy(search, form)
    rank = feasibility_rank(search.current.values, known.terms, search.margins, form)
    is_feasible = (rank == 0) | ~is_step
    search = search._replace(
        margins=jnp.where(is_step, margins(search, known, form), search.margins),
        first_value=jnp.where(is_first, values[0], search.first_value),
        first_slope=jnp.where(is_first, known.terms[0], search.first_slope),
    )
    step, outlook = next_step(search, known, is_feasible, tolerance, form)
    now = verdict.Situation(known, outlook, is_feasible, tolerance, form)
    search, move = verdict.decided(search._replace(step=step), now, steps)
    search = search._replace(trial=_moved(search, move, form))

    failure = jnp.where(has_values, Status.NAN_SLOPE_AT_START, Status.NAN_AT_START)
    status = jnp.where(has_no_floor, Status.UNBOUNDED, search.status)
    search = search._replace(status=jnp.where(is_first & ~is_usable, failure, status))
    if form.has_bounds:
        search = _kept_off_bounds(old, search, jacobian, is_usable, steps, form)
    return search._replace(evaluations=old.evaluations + 1)


def _moved(search: Search, move: Array, form: Form) -> Array:
    x = search.current.x
    trial = x + move * search.model.sizes
    trial = jnp.where(jnp.isfinite(trial), trial, x)
    if not form.has_bounds:
        return trial
    # A move to a bound lands on it exactly.
    (lower, upper), rounding = usable_bounds(search), 8 * epsilon() * abs(trial - x)
    return jnp.where(
        trial <= lower + rounding, lower, jnp.where(trial >= upper - rounding, upper, trial)
    )


def _kept_off_bounds(
    old: Search, new: Search, jacobian: Array, is_usable: Array, steps: Array, form: Form
) -> Search:
    """Keep off a bound on which the problem is not finite, as with log or the slope of sqrt."""
    x, (lower, upper, was_open) = old.trial, old.bounds
    is_on = (x == jnp.stack([lower, upper])) & (lower < upper) & ~is_usable
    is_blamed = is_on & ~jnp.isfinite(jacobian).all(0)
    is_on = jnp.where(is_blamed.any(), is_blamed, is_on)
    # A start that is on such a bound begins again, a little way in.
    typical = jnp.maximum(abs(x), per_leaf(jnp.max, abs(x), form.leaves))
    gap = jnp.minimum(upper - lower, jnp.where(typical > 0, typical, 1)) / 100
    inside = x + gap * is_on[0] - gap * is_on[1]
    again = select(
        is_on.any() & (old.evaluations == 0),
        begun_again(new, begin(inside, lower, upper, steps, form)),
        new,
    )
    is_crossed = ~(lower <= upper).all()
    return again._replace(
        bounds=Bounds(lower, upper, was_open | is_on),
        best_rank=jnp.where(is_crossed, 2, again.best_rank),
        status=jnp.where(is_crossed & is_usable, Status.INFEASIBLE, again.status),
    )


def _recorded(search: Search, values: Array, rank: Array, is_usable: Array, form: Form) -> Search:
    """Record the trial if it is the best point so far, by feasibility and then by objective."""
    missed, best_missed = (violations(v[1:], form).sum() for v in (values, search.best.values))
    is_lower = jnp.where(rank < 2, values[0] < search.best.values[0], missed < best_missed)
    is_best = is_usable & ((rank < search.best_rank) | ((rank == search.best_rank) & is_lower))
    return search._replace(
        best=select(is_best, Point(search.trial, values), search.best),
        best_rank=jnp.where(is_best, rank, search.best_rank),
    )
