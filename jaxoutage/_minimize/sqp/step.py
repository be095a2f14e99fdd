"""One step of sequential quadratic programming, within a trust radius, in scaled variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._minimize.sqp.accuracy import (
    Accuracy,
    epsilon,
    resolution,
    violations,
    with_partners,
)
from jaxoutage._minimize.sqp.qp import MOST_BOUNDS, Subproblem, WorkingSet, combine, dots, solve_qp
from jaxoutage._minimize.sqp.scaling import length, norm
from jaxoutage._minimize.sqp.state import SLOTS, Form, Search, Step

# Of a step that must be shortened, this share may go towards meeting the constraints.
_FEASIBILITY_SHARE = 0.7


class Outlook(NamedTuple):
    """What the quadratic model says of the current point."""

    gain: Array  # about how far f is from a local optimum, in the user's units
    slack_gain: Array  # the part of it that comes from using up slack
    move: Array  # [n]: to that optimum
    residual: Array  # [n]: the Lagrangian's gradient
    lengths: Array  # [1 + m]: of the gradients
    is_free: Array  # [n]
    working: WorkingSet
    is_at_edge: Array  # some inequality or bound is met exactly, but has no multiplier


def next_step(
    search: Search, known: Accuracy, is_feasible: Array, tolerance: Array, form: Form
) -> tuple[Step, Outlook]:
    model, last, values = search.model, search.step, search.current.values
    rows, size = len(values) - 1, len(model.sizes)
    gradients = search.jacobian * model.sizes
    room, is_free, is_held = _room(search, gradients, form)
    all_lengths = norm(gradients * is_free)
    lengths = with_partners(all_lengths[1:], form)
    lengths = jnp.where(lengths > 0, lengths, 1)
    # With gradients of unit length, each constraint's value is the distance to its boundary.
    gradients /= jnp.concatenate([model.unit[None], lengths])[:, None]
    distances = jnp.clip((values[1:] - search.margins) / lengths, -1e6, 1e6)
    images = model.inverse_hessian.times(gradients * is_free) * is_free
    most = search.most_multiplier * jnp.maximum(all_lengths[0] / model.unit, 1)
    qp = Subproblem(
        lambda vector: model.inverse_hessian.times(vector[None] * is_free)[0] * is_free,
        gradients[1:] * is_free,
        images[1:],
        distances,
        jnp.minimum(resolution() * known.terms[1:] / lengths, 1),
        form.is_equality,
        most,
        room,
        form.slots,
        last.is_active,
    )
    # The second subproblem leaves out the objective, so its step only restores feasibility.
    shares = jnp.array([1.0, 0.0][: 1 + (rows > 0)])
    both = jax.vmap(
        lambda share: solve_qp(qp, -share * images[0], (SLOTS, "shares")), axis_name="shares"
    )(shares)
    solution, full, restoring = jax.tree.map(lambda x: x[0], both), both.move[0], both.move[-1]
    restoring *= rows > 0
    multipliers, of_bounds = solution.multipliers[:rows], both.multipliers[:, rows:]
    forces = of_bounds[:, :size] - of_bounds[:, size:] if room else jnp.zeros((len(shares), size))
    weights = jnp.concatenate([shares[:, None], -both.multipliers[:, :rows]], 1)
    residuals = jax.vmap(combine, (0, None))(weights, gradients) - forces
    # A variable that is not free is held by its bound, unless its gradient now points inwards.
    holding = jnp.where(is_free | (is_held * residuals[0] < 0), 0, residuals[0])
    residual, residuals = residuals[0] - holding, residuals * is_free

    slacks = jnp.concatenate([distances, -room[0], room[1]]) if room else distances
    slack_gain = jnp.where(solution.multipliers != 0, abs(solution.multipliers * slacks), 0).sum()
    gain = (abs((full * residual).sum()) + slack_gain) * model.unit
    # Where nothing else is left to gain, the last bit of infeasibility is removed on its own.
    is_restoring = ~is_feasible & (gain <= tolerance * known.scale + known.rounding)
    is_restoring |= search.steps_left <= 0

    mix = _shortened(jnp.where(is_restoring, restoring, full), restoring, model.radius)
    mix = jnp.where(is_restoring, 0, mix[0]), mix[1] + is_restoring * mix[0]
    move = mix[0] * full + mix[1] * restoring
    move = jnp.clip(move, *room) if room else move
    slopes = dots(gradients, move)
    gains = violations(distances, form) - violations(distances + slopes[1:], form)
    # A penalty above its multiplier makes a full step lower the merit function. Penalties fall
    # only slowly, and rise further if a shortened step would not pay for what it adds to f.
    penalties = abs(multipliers)
    penalties = jnp.maximum(1.5 * penalties, 0.2 * penalties + 0.8 * last.penalties * lengths)
    of_objective = jnp.where(is_restoring, 0, slopes[0])
    shortfall = 2 * of_objective - (penalties * gains).sum()
    is_violated = violations(distances, form) > 0
    mended = (is_violated * gains).sum()
    penalties += jnp.where((shortfall > 0) & (mended > 0) & (mix[0] < 1), shortfall / mended, 0) * (
        is_violated
    )
    penalties = jnp.where(is_restoring, jnp.maximum(penalties, 1e-3), penalties)
    step = Step(
        move=move,
        gradient_change=-mix[0] * residuals[0] - mix[1] * residuals[-1],
        merit_change=jnp.minimum(of_objective - (penalties * gains).sum(), 0),
        is_restoring=is_restoring,
        penalties=penalties / lengths,
        multipliers=multipliers / lengths,
        forces=forces[0] + holding,
        is_active=solution.is_active,
        is_capped=(abs(multipliers) >= most).any()
        & ((length(full) <= model.radius) | (gains.sum() <= 0)),
    )
    is_at_edge = (~solution.is_active & (slacks < tolerance**0.5)).any()
    outlook = (slack_gain * model.unit, full, residual, all_lengths, is_free, solution.working)
    return step, Outlook(gain, *outlook, is_at_edge)


def usable_bounds(search: Search) -> tuple[Array, Array]:
    """The bounds of the next trial. It goes only most of the way to one that is not finite."""
    (lower, upper, is_open), x = search.bounds, search.current.x
    least = jnp.maximum(resolution() ** 2 * search.first_sizes, 4 * epsilon() * abs(x))

    def gap(room: Array, is_open: Array) -> Array:
        return jnp.where(is_open & (room < jnp.inf), jnp.clip(room / 100, least, room), 0)

    return lower + gap(x - lower, is_open[0]), upper - gap(upper - x, is_open[1])


def _room(
    search: Search, gradients: Array, form: Form
) -> tuple[tuple[Array, Array] | None, Array, Array]:
    """How far each variable may move, whether it may at all, and which bound holds it (±1 or 0)."""
    x, sizes = search.current.x, search.model.sizes
    is_held = jnp.zeros(len(x))
    if not form.has_bounds:
        return None, jnp.asarray(np.ones(len(x), bool)), is_held
    lower, upper = usable_bounds(search)
    if form.bounded > MOST_BOUNDS:
        # The subproblem has no room for all bounds, so it is spared those that are sure to hold.
        push = gradients[0] / search.model.unit - combine(search.step.multipliers, gradients[1:])
        is_held = ((x <= lower) & (push > 0)).astype(float) - ((x >= upper) & (push < 0))
        is_held *= (search.evaluations > 0) & (lower < upper)
    return ((lower - x) / sizes, (upper - x) / sizes), (lower < upper) & (is_held == 0), is_held


def _shortened(full: Array, restoring: Array, radius: Array) -> tuple[Array, Array]:
    """The coefficients of `full` and `restoring` in a dogleg step no longer than `radius`.

    The path follows `restoring` first, so that feasibility has priority.
    """
    first = jnp.minimum(1, _FEASIBILITY_SHARE * radius / length(restoring))
    corner = first * restoring
    onward = full - corner
    # Go from that corner towards the full step, as far as the radius.
    along = (corner * onward).sum() / length(onward)
    share = (jnp.sqrt(along**2 + radius**2 - (corner**2).sum()) - along) / length(onward)
    share = jnp.where(length(full) > radius, share, 1)
    return share, jnp.where(share < 1, (1 - share) * first, 0)
