"""What a search takes from one trial: whether to move there, its curvature, and the next radius."""

import jax.numpy as jnp
from jax import Array

from jaxoutage._minimize.sqp import bfgs, probes, verdict
from jaxoutage._minimize.sqp.accuracy import (
    Accuracy,
    epsilon,
    violations,
)
from jaxoutage._minimize.sqp.flags import stored_flags
from jaxoutage._minimize.sqp.probes import Stage
from jaxoutage._minimize.sqp.qp import combine, dots
from jaxoutage._minimize.sqp.scaling import (
    is_violated_and_flat,
    length,
    norm,
)
from jaxoutage._minimize.sqp.state import Form, Point, Search
from jaxoutage._numerics.lanes import select

MOST_RADIUS = 3.0
# A step along a curved boundary may end outside it by this fraction of the step's length.
_MOST_DRIFT = 0.1


def learnt(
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
    grown = jnp.clip(2 * moved, model.radius, MOST_RADIUS)
    radius = jnp.where(change < 0.3 * step.merit_change, grown, model.radius)
    radius = jnp.where(follows, grown, jnp.where(change < -rounding, radius, model.radius / 2))
    radius = jnp.where(is_kept, radius, jnp.where(is_usable & (shrink > 0), shrink, 0.25) * moved)
    return is_kept, is_usable & (is_kept | (change < -10 * step.merit_change)), radius
