"""The search for one problem: which points to keep, and when to start afresh.

The search never calls the problem. It names a trial point, and `advance` is told what was found
there. So one batched evaluation can serve many searches, each at a different stage.
"""

import jax.numpy as jnp
from jax import Array

from jaxoutage._minimize.sqp import bfgs, probes, verdict
from jaxoutage._minimize.sqp.accuracy import (
    Accuracy,
    accuracy,
    epsilon,
    feasibility_rank,
    margins,
    resolution,
    term_sizes,
    violations,
)
from jaxoutage._minimize.sqp.flags import stored_flags
from jaxoutage._minimize.sqp.probes import Stage
from jaxoutage._minimize.sqp.qp import combine, dots
from jaxoutage._minimize.sqp.scaling import (
    is_violated_and_flat,
    length,
    norm,
    per_leaf,
    variable_sizes,
)
from jaxoutage._minimize.sqp.state import Bounds, Form, Model, Point, Progress, Search, Step
from jaxoutage._minimize.sqp.status import RUNNING, Status
from jaxoutage._minimize.sqp.step import next_step, usable_bounds
from jaxoutage._numerics.lanes import select

_FIRST_RADIUS, _MOST_RADIUS = 0.2, 3.0
# A step along a curved boundary may end outside it by this fraction of the step's length.
_MOST_DRIFT = 0.1
# The search starts afresh when the size of a variable has changed by this factor.
_RESCALE, _RESCALE_WHEN_FAR = 30.0, 2.0
# A start is far from feasible if a linearised constraint asks it to move by this many of its norms.
_FAR = 30.0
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
    search, is_trusted = _learnt(search, values, jacobian, is_usable, known, tolerance, form)
    search = search._replace(steps_left=search.steps_left - is_step)
    search = _with_progress(search, form)
    search = _rescaled(search, is_first, is_step, is_trusted, form)

    known = accuracy(search, form)
    rank = feasibility_rank(search.current.values, known.terms, search.margins, form)
    is_feasible = (rank == 0) | ~is_step
    search = search._replace(
        margins=jnp.where(is_step, margins(search, known, form), search.margins),
        first_value=jnp.where(is_first, values[0], search.first_value),
        first_slope=jnp.where(is_first, known.terms[0], search.first_slope),
    )
    step, outlook = next_step(search, known, is_feasible, tolerance, form)
    search, move = verdict.decided(
        search._replace(step=step), outlook, known, is_feasible, tolerance, steps, form
    )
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


def _learnt(
    search: Search,
    values: Array,
    jacobian: Array,
    is_usable: Array,
    known: Accuracy,
    tolerance: Array,
    form: Form,
) -> tuple[Search, Array]:
    """Keep or refuse the trial, and learn its curvature. Also says if the model foresaw that."""
    model, step, old, stage = search.model, search.step, search.current, search.probes.stage
    is_step = (stage == Stage.STEP) & ~search.is_jump
    weights = jnp.concatenate([1 / model.unit[None], -step.multipliers])
    change = jnp.where(is_usable, combine(weights, jacobian - search.jacobian) * model.sizes, 0)
    # Refuse a trial at which a violated constraint has become flat: no gradient would lead back.
    was_flat = is_violated_and_flat(old.values, search.jacobian, model.sizes, form)
    is_steep = ~(is_violated_and_flat(values, jacobian, model.sizes, form) & ~was_flat).any()
    is_kept, is_near, radius = _judged(search, values, jacobian, is_usable & is_steep, known, form)
    is_kept = jnp.where(is_step, is_kept, is_usable & search.is_jump)
    may_raise = is_step & step.is_capped & (search.most_multiplier < epsilon() ** -0.65)
    is_kept, is_near, is_step, may_raise = stored_flags(is_kept, is_near, is_step, may_raise)

    flat = tolerance**0.5 * known.scale / model.unit
    measured, *pair = probes.measured(search, jacobian, is_usable, flat)
    by = verdict.gain_that_counts(search, known, tolerance)
    is_better = (stage >= Stage.LOOK_AHEAD) & probes.is_better(search, values, known, by, form)
    moved = length(step.move)
    move, seen, expected = select(
        is_step, [step.move, change, step.gradient_change], [*pair, pair[1]]
    )
    inverse_hessian = bfgs.damped_update(
        model.inverse_hessian,
        move,
        seen,
        expected,
        ~is_step | (is_near & ~step.is_restoring),
        may_grow=moved < 0.99 * model.radius,
    )
    ratio = (step.move * change).sum() / (step.move * step.gradient_change).sum()
    is_long = is_step & is_kept & (moved > probes.spacing())
    return search._replace(
        current=select(is_kept, Point(search.trial, values), old),
        jacobian=jnp.where(is_kept, jacobian, search.jacobian),
        model=model._replace(
            inverse_hessian=inverse_hessian,
            stiffness=jnp.maximum(
                0.8**is_long * model.stiffness, jnp.where(is_long, length(change) / moved, 0)
            ),
            radius=jnp.where(
                is_step & ~(may_raise & (radius < model.radius)), radius, model.radius
            ),
        ),
        probes=measured._replace(found_better=is_better & is_usable),
        most_multiplier=search.most_multiplier * jnp.where(may_raise, 10, 1),
    ), is_step & (ratio > 0.5) & (ratio < 2)


def _judged(
    search: Search, values: Array, jacobian: Array, is_usable: Array, known: Accuracy, form: Form
) -> tuple[Array, Array, Array]:
    """Whether to keep a step's trial, whether to learn from it, and the next radius."""
    model, step, old = search.model, search.step, search.current.values
    moved, gradients = length(step.move), search.jacobian * model.sizes
    slopes, changes = dots(gradients, step.move), values - old
    # Where rounding hides the change in f, as after adding a large constant, the slopes show it.
    by_slopes = (slopes[0] + (jacobian[0] * model.sizes * step.move).sum()) / 2
    noise = 25 * known.rounding + 100 * epsilon() * model.stiffness * model.unit * (moved < 0.01)
    gain = jnp.where(abs(changes[0] - by_slopes) <= noise, by_slopes, changes[0]) / model.unit
    before, after = (violations(v[1:] - search.margins, form) for v in (old, values))
    rounding = 4 * epsilon() * (step.penalties * known.terms[1:]).sum()
    change = jnp.where(step.is_restoring, 0, gain) + (step.penalties * (after - before)).sum()
    is_lower = change < 1e-4 * step.merit_change + rounding

    # A straight step along a curved boundary ends just outside it. The merit function would refuse
    # all but tiny steps of that kind (the Maratos effect), although the next step repairs them. So
    # a step is also kept if it lowers the Lagrangian as expected, and is only a little infeasible.
    expected = slopes[0] / model.unit - (step.multipliers * slopes[1:]).sum()
    seen = gain - jnp.where(step.multipliers == 0, 0, step.multipliers * changes[1:]).sum()
    is_close = (violations(values[1:], form) <= _MOST_DRIFT * moved * norm(gradients[1:])).all()
    follows = ~step.is_restoring & is_close & (expected < 0)
    follows &= seen < jnp.minimum(0.3 * expected, -rounding)
    is_kept = is_usable & (is_lower | follows) & (search.trial != search.current.x).any()

    # After a refused step, shrink the radius by quadratic interpolation of the merit function.
    shrink = jnp.clip(step.merit_change / (2 * (step.merit_change - change)), 0.1, 0.5)
    grown = jnp.clip(2 * moved, model.radius, _MOST_RADIUS)
    radius = jnp.where(change < 0.3 * step.merit_change, grown, model.radius)
    radius = jnp.where(follows, grown, jnp.where(change < -rounding, radius, model.radius / 2))
    radius = jnp.where(is_kept, radius, jnp.where(is_usable & (shrink > 0), shrink, 0.25) * moved)
    return is_kept, is_usable & (is_kept | (change < -10 * step.merit_change)), radius


def _with_progress(search: Search, form: Form) -> Search:
    """Record progress towards feasibility, so that an infeasible problem can be given up.

    Progress is a change in the violation, or a halving of the distance to the boundary. The
    violation alone would not do: from a start that is far too small, it barely moves at first.
    """
    (x, values), last = search.current, search.progress
    missed, slopes = (
        violations(values[1:], form),
        norm(search.jacobian[1:] * per_leaf(norm, x, form.leaves)),
    )
    distance = jnp.where(missed > 0, missed / slopes, 0).max(initial=0)
    now = Progress(search.steps_left, missed.sum(), jnp.minimum(distance, last.distance))
    is_progress = abs(now.violation - last.violation) > 0.01 * last.violation
    is_progress |= (distance < last.distance / 2) | (distance < 1e-3) | (search.best_rank < 2)
    return search._replace(progress=select(is_progress, now, last))


def _rescaled(
    search: Search, is_first: Array, is_step: Array, is_trusted: Array, form: Form
) -> Search:
    """Start afresh from the current point after a jump, or if the variables' sizes are outdated."""
    model, (x, values) = search.model, search.current
    # If a violated constraint is nearly flat at the start, `variable_sizes` makes every leaf huge,
    # although the usual cause is one leaf that started too small. So each size is capped at its
    # leaf's norm, until the constraint is within reach or progress stops.
    progress, norms = search.progress, per_leaf(norm, x, form.leaves)
    is_far = jnp.where(is_first, progress.distance > _FAR, search.is_far & (progress.distance > 1))
    is_far &= progress.steps_left - search.steps_left < verdict.PATIENCE // 4
    earlier = jnp.where(search.is_far, 0, model.sizes)
    fall = jnp.where(is_first, 0, abs(search.first_value - values[0]))
    sizes = variable_sizes(x, values, fall, search.jacobian, earlier, form.leaves)
    sizes = jnp.where(is_far & (norms > 0), jnp.minimum(sizes, norms), sizes)
    sizes = jnp.maximum(sizes, search.least_sizes)
    if form.has_bounds:
        width = search.bounds.upper - search.bounds.lower
        sizes = jnp.where(width > 0, jnp.minimum(sizes, width), 1)
    factor = jnp.where(is_far, _RESCALE_WHEN_FAR, _RESCALE)
    has_grown, has_shrunk = (
        (sizes > factor * model.sizes).any(),
        (sizes < model.sizes / factor).any(),
    )
    restarts = search.is_jump | (is_step & (has_grown | (search.steps_left == 0)))

    slope = norm(search.jacobian[0] * sizes)
    unit = jnp.where(slope > 0, 2 * slope, model.unit)
    # On its way to an optimum at 0, x shrinks again and again. A model that is good stays.
    keeps = is_trusted & ~restarts & (search.best_rank < 2)
    restarts, keeps, is_far = stored_flags(restarts | (is_step & has_shrunk), keeps, is_far)
    converted = model.inverse_hessian.rescaled(model.sizes / sizes, unit / model.unit)
    inverse_hessian = select(keeps, converted, bfgs.identity(len(x)))
    radius = jnp.where(keeps, _MOST_RADIUS, _FIRST_RADIUS)
    fresh = Model(sizes, unit, inverse_hessian, jnp.zeros(()), radius)
    step = search.step._replace(
        penalties=0 * search.step.penalties, multipliers=search.step.multipliers * model.unit / unit
    )
    return search._replace(
        model=select(restarts, fresh, model),
        step=select(restarts, step, search.step),
        first_sizes=jnp.where(is_first, sizes, search.first_sizes),
        least_sizes=jnp.where(is_first, resolution() * sizes, search.least_sizes),
        is_far=is_far,
    )
