"""When a search starts afresh, with new sizes for its variables."""

import jax.numpy as jnp
from jax import Array

from jaxoutage._minimize.sqp import bfgs, verdict
from jaxoutage._minimize.sqp.accuracy import (
    resolution,
    violations,
)
from jaxoutage._minimize.sqp.flags import stored_flags
from jaxoutage._minimize.sqp.learning import MOST_RADIUS
from jaxoutage._minimize.sqp.scaling import (
    norm,
    per_leaf,
    variable_sizes,
)
from jaxoutage._minimize.sqp.state import Form, Model, Progress, Search
from jaxoutage._numerics.lanes import select

_FIRST_RADIUS = 0.2
# The search starts afresh when the size of a variable has changed by this factor.
_RESCALE, _RESCALE_WHEN_FAR = 30.0, 2.0
# A start is far from feasible if a linearised constraint asks it to move by this many of its norms.
_FAR = 30.0


def with_progress(search: Search, form: Form) -> Search:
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


def rescaled(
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
    radius = jnp.where(keeps, MOST_RADIUS, _FIRST_RADIUS)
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
