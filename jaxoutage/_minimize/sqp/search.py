"""The search for one problem: which points to keep, when to rescale, and when to stop.

The search never calls the problem. It names a trial point, and `advance` is told what was found
there. So one batched evaluation can serve many searches, each at a different stage.

`values` [1 + m] is the objective and then the constraints, and `jacobian` has a row for each.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxoutage._minimize.sqp import bfgs
from jaxoutage._minimize.sqp.scaling import norm, per_leaf, variable_sizes
from jaxoutage._minimize.sqp.status import RUNNING, Status
from jaxoutage._minimize.sqp.step import Step, next_step
from jaxoutage._numerics.lanes import select

# The search aims this far inside each constraint, in scaled variables, so that its answer is
# still feasible when the user evaluates it with different rounding.
_MARGIN = {"float32": 1e-5, "float64": 1e-8}
# A point that has grown by this factor has run off to infinity.
_RUNAWAY = {"float32": 1e10, "float64": 1e20}
# A function counts as flat if moving x by its own size changes it by less than this fraction.
_FLAT = 1e-6
_FIRST_RADIUS, _MOST_RADIUS = 0.2, 3.0
# A step along a curved boundary may end outside it by this fraction of the step's length.
_MOST_DRIFT = 0.1
# The search starts afresh when the size of a variable has changed by this factor.
_RESCALE, _RESCALE_WHEN_FAR = 30.0, 2.0
# A start is far from feasible if a linearised constraint asks it to move by this many of its norms.
_FAR = 30.0
# A search that is not feasible gives up after this many evaluations without progress.
_PATIENCE = 60
# A search that has not converged spends its last evaluations on becoming feasible.
_FINISHING_STEPS = 12


class Point(NamedTuple):
    x: Array  # [n]
    values: Array


class Model(NamedTuple):
    """What the search has learnt since it last started afresh."""

    sizes: Array  # [n]: the scaled variables are x / sizes
    unit: Array  # the scaled objective is f / unit
    inverse_hessian: Any
    radius: Array  # of the next step
    step: Step  # the last


class Progress(NamedTuple):
    """When the search last got anywhere, and how far it then was from being feasible."""

    evaluation: Array
    violation: Array
    distance: Array  # to the furthest of the linearised constraints, as a share of the norms of x


class Search(NamedTuple):
    trial: Array  # where to evaluate next
    current: Point  # the last point that was kept
    jacobian: Array  # there
    margins: Array  # [m], likewise
    model: Model
    first_sizes: Array
    curvature: Array  # of the objective, along the last step
    best: Point
    best_rank: Array  # 0 if it is safely feasible, 1 if barely, and 2 if not
    stalled_value: Array  # the objective where the search last stalled
    progress: Progress
    is_far: Array  # from feasibility, ever since the start
    evaluations: Array
    limit: Array  # on the evaluations
    is_stuck: Array
    status: Array

    @property
    def multipliers(self) -> Array:
        """In the user's units, and NaN unless the search has converged."""
        known = self.model.step.multipliers * self.model.unit
        return jnp.where(self.status == Status.CONVERGED, known, jnp.nan)


def begin(x: Array, constraints: int, steps: Array) -> Search:
    """A search whose first trial is x."""
    zero, each, count = jnp.zeros(()), jnp.zeros(constraints), jnp.zeros_like(steps)
    point, none = Point(x, jnp.zeros(1 + constraints)), jnp.zeros_like(x)
    step = Step(none, none, zero, each, each, zero, zero)
    return Search(
        trial=x,
        current=point,
        jacobian=jnp.zeros((1 + constraints, len(x))),
        margins=each,
        model=Model(none, zero + 1, bfgs.identity(len(x)), zero, step),
        first_sizes=none,
        curvature=zero,
        best=point,
        best_rank=count + 3,
        stalled_value=zero + jnp.inf,
        progress=Progress(count, zero, zero + jnp.inf),
        is_far=count > 0,
        evaluations=count,
        limit=steps + _FINISHING_STEPS,
        is_stuck=count > 0,
        status=count + RUNNING,
    )


def violation(constraints: Any) -> Any:
    """The sum of the negative entries' sizes, over the last axis."""
    return (-constraints).clip(0).sum(-1)


def advance(
    search: Search, values: Array, jacobian: Array, tolerance: Array, leaves: tuple[int, ...]
) -> Search:
    """Take in the evaluation at `search.trial`, and choose the next trial or a final status."""
    is_first = search.evaluations == 0
    # A constraint may be +∞, as with a cap that is no cap. It then has no use for a gradient.
    is_slack = (values == jnp.inf) & (jnp.arange(len(values)) > 0)
    jacobian = jnp.where(is_slack[:, None], 0, jacobian)
    has_values, has_slopes = (jnp.isfinite(values) | is_slack).all(), jnp.isfinite(jacobian).all()

    search = _recorded(search, values, has_values)
    search = _judged(search, values, jacobian, has_values & has_slopes)
    search = _with_progress(search, leaves)
    search = _rescaled(search, tolerance, leaves)
    search = _stepped(search)
    search = _concluded(search, tolerance, leaves)
    failure = jnp.where(has_values, Status.NAN_SLOPE_AT_START, Status.NAN_AT_START)
    status = jnp.where(is_first & ~(has_values & has_slopes), failure, search.status)
    return search._replace(evaluations=search.evaluations + 1, status=status)


def _is_finishing(search: Search) -> Array:
    return search.evaluations >= search.limit - _FINISHING_STEPS


def _is_violated_and_flat(values: Array, jacobian: Array, sizes: Array) -> Array:
    return norm(jacobian[1:] * sizes) < -_FLAT * values[1:]


def _recorded(search: Search, values: Array, is_usable: Array) -> Search:
    """Record the trial if it is the best point so far, by feasibility and then by objective."""
    missed, best_missed = violation(values[1:]), violation(search.best.values[1:])
    is_safe = (values[1:] >= search.margins / 4).all()
    rank = jnp.where(is_safe, 0, jnp.where(missed == 0, 1, 2))
    is_lower = jnp.where(rank < 2, values[0] < search.best.values[0], missed < best_missed)
    is_best = is_usable & ((rank < search.best_rank) | ((rank == search.best_rank) & is_lower))
    return search._replace(
        best=select(is_best, Point(search.trial, values), search.best),
        best_rank=jnp.where(is_best, rank, search.best_rank),
    )


def _follows_boundary(search: Search, values: Array, rounding: Array) -> Array:
    """Whether the trial lowers the Lagrangian as expected, and is at most a little infeasible.

    A straight step along a curved boundary ends just outside it. The merit function would refuse
    all but tiny steps of that kind (the Maratos effect), although the next step repairs them.
    """
    model, step = search.model, search.model.step
    gradients = search.jacobian * model.sizes
    weights = jnp.concatenate([1 / model.unit[None], -step.multipliers])
    expected = (weights * (gradients * step.move).sum(1)).sum()
    change = jnp.where(weights == 0, 0, weights * (values - search.current.values)).sum()
    is_near = (values[1:] >= -_MOST_DRIFT * norm(step.move) * norm(gradients[1:])).all()
    return is_near & (expected < 0) & (change < jnp.minimum(0.3 * expected, -rounding))


def _judged(search: Search, values: Array, jacobian: Array, is_usable: Array) -> Search:
    """Keep the trial if it lowers the merit function or follows a boundary, and learn from it."""
    model, old, is_first = search.model, search.current, search.evaluations == 0
    step, length = model.step, norm(model.step.move)
    counts = ~_is_finishing(search)
    before, after = (jnp.maximum(search.margins - v[1:], 0) for v in (old.values, values))
    change = counts * (values[0] - old.values[0]) / model.unit
    change += (step.penalties * (after - before)).sum()
    rounding = 4 * jnp.finfo(change.dtype).eps * abs(values[0]) / model.unit
    # Refuse a trial at which a violated constraint has become flat: no gradient would lead back.
    was_flat = _is_violated_and_flat(old.values, search.jacobian, model.sizes)
    is_usable &= (
        is_first | ~(_is_violated_and_flat(values, jacobian, model.sizes) & ~was_flat).any()
    )
    is_lower = (change < 1e-4 * step.merit_change + rounding) & (length > 0)
    follows_boundary = counts & _follows_boundary(search, values, rounding)
    is_kept = is_usable & (is_first | is_lower | follows_boundary)

    # After a refused step, shrink the radius by quadratic interpolation of the merit function.
    shrink = jnp.clip(step.merit_change / (2 * (step.merit_change - change)), 0.1, 0.5)
    grown = jnp.clip(2 * length, model.radius, _MOST_RADIUS)
    radius = jnp.where(change < 0.3 * step.merit_change, grown, model.radius)
    radius = jnp.where(change < -rounding, radius, model.radius / 2)
    radius = jnp.where(follows_boundary, grown, radius)
    radius = jnp.where(is_kept, radius, jnp.where(is_usable & (shrink > 0), shrink, 0.25) * length)

    changes = jnp.where(is_usable, jacobian - search.jacobian, 0) * model.sizes
    of_lagrangian = changes[0] / model.unit - (step.multipliers[:, None] * changes[1:]).sum(0)
    is_near = is_usable & (is_kept | (change < -10 * step.merit_change))
    inverse_hessian = bfgs.damped_update(
        model.inverse_hessian,
        step.move,
        of_lagrangian,
        step.gradient_change,
        is_near & counts,
        may_grow=length < 0.99 * model.radius,
    )
    curvature = jnp.maximum((changes[0] * step.move).sum(), 0) / length / length
    return search._replace(
        current=select(is_kept, Point(search.trial, values), old),
        jacobian=jnp.where(is_kept, jacobian, search.jacobian),
        model=model._replace(inverse_hessian=inverse_hessian, radius=radius),
        curvature=jnp.where(is_usable & (length > 0), curvature, search.curvature),
    )


def _with_progress(search: Search, leaves: tuple[int, ...]) -> Search:
    """Record progress towards feasibility, so that an infeasible problem can be given up.

    Progress is a change in the violation, or a halving of the distance to the boundary. The
    violation alone would not do: from a start that is far too small, it barely moves at first.
    """
    (x, values), last = search.current, search.progress
    slopes = norm(search.jacobian[1:] * per_leaf(norm, x, leaves))
    distance = jnp.where(values[1:] < 0, -values[1:] / slopes, 0).max(initial=0)
    now = Progress(search.evaluations, violation(values[1:]), jnp.minimum(distance, last.distance))
    is_progress = abs(now.violation - last.violation) > 0.01 * last.violation
    is_progress |= (distance < last.distance / 2) | (distance < 1e-3) | (search.best_rank < 2)
    return search._replace(progress=select(is_progress, now, last))


def _rescaled(search: Search, tolerance: Array, leaves: tuple[int, ...]) -> Search:
    """Start afresh from the current point if the variables' sizes are outdated, or after a stall.

    A second stall at the same objective ends the search.
    """
    model, (x, values), is_first = search.model, search.current, search.evaluations == 0
    # If a violated constraint is nearly flat at the start, `variable_sizes` makes every leaf huge,
    # although the usual cause is one leaf that started too small. So each size is capped at its
    # leaf's norm, until the constraint is within reach or progress stops.
    progress, norms = search.progress, per_leaf(norm, x, leaves)
    is_far = jnp.where(is_first, progress.distance > _FAR, search.is_far & (progress.distance > 1))
    is_far &= search.evaluations - progress.evaluation < _PATIENCE // 4
    earlier = jnp.where(search.is_far, 0, model.sizes)
    sizes = variable_sizes(x, values, search.jacobian, earlier, leaves)
    sizes = jnp.where(is_far & (norms > 0), jnp.minimum(sizes, norms), sizes)
    sizes = jnp.maximum(sizes, 1e-12 * search.first_sizes)  # an optimum may be exactly 0
    factor = jnp.where(is_far, _RESCALE_WHEN_FAR, _RESCALE)
    is_outdated = ((sizes > factor * model.sizes) | (sizes < model.sizes / factor)).any()
    has_stalled = ~is_first & ~(model.radius > 10 * jnp.finfo(x.dtype).eps)
    is_stuck = has_stalled & ~(abs(values[0] - search.stalled_value) > tolerance * abs(values[0]))
    limit = jnp.minimum(search.limit, search.evaluations + _FINISHING_STEPS)
    limit = jnp.where(is_stuck, limit, search.limit)
    restarts = is_outdated | has_stalled | (search.evaluations == limit - _FINISHING_STEPS)

    slope = norm(search.jacobian[0] * sizes)
    unit = jnp.where(slope > 0, 2 * slope, model.unit)
    step = model.step._replace(penalties=0 * model.step.penalties)
    fresh = Model(sizes, unit, bfgs.identity(len(x)), jnp.array(_FIRST_RADIUS), step)
    return search._replace(
        model=select(restarts, fresh, model),
        first_sizes=jnp.where(is_first, sizes, search.first_sizes),
        stalled_value=jnp.where(has_stalled, values[0], search.stalled_value),
        limit=limit,
        is_stuck=is_stuck | search.is_stuck,
        is_far=is_far,
    )


def _stepped(search: Search) -> Search:
    model, (x, values) = search.model, search.current
    gradients = search.jacobian * model.sizes
    margins = _MARGIN[x.dtype.name] * norm(gradients[1:])
    of_objective = jnp.where(_is_finishing(search), 0, gradients[:1] / model.unit)
    gradients = jnp.concatenate([of_objective, gradients[1:]])
    step = next_step(
        gradients, values[1:] - margins, model.inverse_hessian, model.radius, model.step
    )
    trial = x + step.move * model.sizes
    return search._replace(trial=trial, margins=margins, model=model._replace(step=step))


def _is_optimal(search: Search, tolerance: Array) -> Array:
    """Whether the Karush–Kuhn–Tucker conditions hold at the current point, if it is feasible.

    Both tests are relative to how much the objective changes as x moves by its own size. Where its
    gradient vanishes, as at an unconstrained minimum, its value and curvature give that scale.
    """
    model, step = search.model, search.model.step
    slope, value = norm(search.jacobian[0] * model.sizes), abs(search.current.values[0])
    rounding = 10 * jnp.finfo(value.dtype).eps * (value + slope)
    is_near = step.remaining_gain * model.unit <= tolerance * (slope + 1e-3 * value) + rounding
    # That estimate trusts the inverse Hessian. The gradient itself must agree.
    scale = slope + 1e-2 * value + 1e-3 * search.curvature
    is_stationary = step.residual * model.unit <= 3 * jnp.sqrt(tolerance) * scale
    return is_near & is_stationary & (slope + search.curvature > _FLAT * value)


def _concluded(search: Search, tolerance: Array, leaves: tuple[int, ...]) -> Search:
    """Give the search its final status, if it should end here."""
    (x, values), best, sizes = search.current, search.best, search.model.sizes
    lengths, is_finishing = norm(search.jacobian * sizes), _is_finishing(search)
    is_feasible = (values[1:] >= search.margins / 4).all()
    is_nearly_feasible = (values[1:] >= -1e-3 * lengths[1:]).all()
    is_optimal = is_feasible & ~is_finishing & _is_optimal(search, tolerance)
    # An earlier point may have been better still. Then that is the answer, though not an optimum.
    slack = 100 * _MARGIN[x.dtype.name] * (lengths[0] + abs(values[0]))
    is_best = (search.best_rank > 0) | (values[0] <= best.values[0] + slack)
    has_run_off = (abs(x) > _RUNAWAY[x.dtype.name] * search.first_sizes).any()
    has_run_off |= values[0] < -(jnp.finfo(x.dtype).max ** 0.8)
    has_given_up = search.evaluations - search.progress.evaluation > _PATIENCE
    has_ended = is_optimal | has_run_off | has_given_up
    has_ended |= (is_finishing & is_feasible) | (search.evaluations >= search.limit)

    # Beams that are all zero are a stationary point of most problems, but seldom an optimum.
    is_flat = (per_leaf(jnp.max, abs(x) + abs(search.jacobian).max(0), leaves) == 0).any()
    is_flat |= _is_violated_and_flat(values, search.jacobian, sizes).any() & (search.best_rank == 2)
    is_flat |= is_feasible & (lengths[0] + search.curvature <= _FLAT * abs(values[0]))
    cases = [
        (has_run_off & is_nearly_feasible & (search.best_rank < 2), Status.UNBOUNDED),
        (is_flat & ~has_run_off, Status.NO_SLOPE),
        (is_optimal & is_best, Status.CONVERGED),
        (search.best_rank == 2, Status.INFEASIBLE),
        (is_optimal | search.is_stuck, Status.STALLED),
    ]
    status: Any = Status.STEP_LIMIT
    for holds, case in reversed(cases):
        status = jnp.where(holds, case, status)
    return search._replace(
        best=select(has_ended & (status == Status.CONVERGED), search.current, best),
        status=jnp.where(has_ended, status, search.status),
    )
