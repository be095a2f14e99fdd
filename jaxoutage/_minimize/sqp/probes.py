"""Check a point that seems optimal against the true problem, and not the search's model of it.

The model knows the curvature only where steps have gone. So the check measures it, by differences
of the Lagrangian's gradient along conjugate directions that keep the active constraints. Some
follow what is left of the gradient, as conjugate gradients would, and find a gain that the model
has missed. The others grow from a seeded random vector, as in Lanczos's method, and find negative
curvature. Last, it looks a good way to both sides along the softest direction that it has met.
"""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._minimize.sqp.accuracy import Accuracy, epsilon
from jaxoutage._minimize.sqp.qp import WorkingSet, combine, dots
from jaxoutage._minimize.sqp.scaling import length, norm
from jaxoutage._minimize.sqp.state import Form, Probes, Search
from jaxoutage._minimize.sqp.step import Outlook, usable_bounds
from jaxoutage._numerics.lanes import select

MOST_PROBES = 40
# With up to this many degrees of freedom, every one is measured.
_COMPLETE = 12
_LEAST_RANDOM_PROBES = 6
LOOK = 0.05  # as a share of the variables' sizes


class Stage(enum.IntEnum):
    """What the trial is for."""

    STEP = 0
    BASE = 1  # the gradient from which differences are taken, where that must be off a bound
    CURVATURE = 2
    LOOK_AHEAD = 3
    LOOK_BACK = 4


def spacing() -> float:
    """Of the differences. It balances rounding against the change in the curvature."""
    return epsilon() ** 0.4


def no_probes(form: Form) -> Probes:
    size, constraints = sum(form.leaves), len(form.equalities)
    zero, none, count = jnp.zeros(()), jnp.zeros(size), jnp.zeros((), int)
    pairs = jnp.zeros((min(size, MOST_PROBES), size))
    weights = jnp.zeros(1 + constraints)
    working = WorkingSet(*jnp.zeros((2, form.slots, size)))
    return Probes(
        *(
            count,
            count,
            working,
            count,
            weights,
            none,
            none,
            none,
            pairs,
            pairs,
            count,
            none,
            none,
            none,
        ),
        least_curvature=zero + jnp.inf,
        stiffness=zero,
        found_better=count > 0,
    )


def seeded_direction(size: int, number: Array | int) -> Array:
    """A vector of about unit length, which has no symmetry that a problem could share."""
    noise = np.random.default_rng(0).normal(size=size + MOST_PROBES) / size**0.5
    return jnp.asarray(noise, float)[np.arange(size) + number % MOST_PROBES]


def begun(search: Search, outlook: Outlook, form: Form) -> Probes:
    model, x = search.model, search.current.x
    weights = jnp.concatenate([1 / model.unit[None], -search.step.multipliers])
    shift = jnp.zeros_like(x)
    if form.has_bounds:
        # Differences go both ways, so they need room on both sides of a variable that is free.
        lower, upper = ((bound - x) / model.sizes for bound in usable_bounds(search))
        is_bound = search.step.is_active[len(weights) - 1 :].reshape(2, -1).any(0)
        shift = jnp.clip(shift, lower + spacing(), upper - spacing()) * (
            outlook.is_free & ~is_bound
        )
    return no_probes(form)._replace(
        stage=jnp.where((shift != 0).any(), Stage.BASE, Stage.CURVATURE).astype(int),
        directions=search.probes.directions,  # only as many count as have been measured
        changes=search.probes.changes,
        working=outlook.working,
        freedom=outlook.is_free.sum() - search.step.is_active.sum(),
        weights=weights,
        shift=shift,
        gradient=combine(weights, search.jacobian) * model.sizes,
    )


def measured(
    search: Search, jacobian: Array, is_usable: Array, flat: Array
) -> tuple[Probes, Array, Array]:
    """Take in a gradient. Also returns a move and its change in the gradient, or zeros.

    Curvatures below `flat` cannot matter. It is added to all, so that none is 0.
    """
    old, move = search.probes, search.probes.direction
    gradient = combine(old.weights, jacobian) * search.model.sizes
    is_measured = is_usable & (old.stage == Stage.CURVATURE)
    change = jnp.where(is_measured, (gradient - old.gradient) / spacing(), 0)
    stiffness = jnp.maximum(old.stiffness, length(change))
    curvature = (move * change).sum()
    softest = select(
        is_measured, _softer(old, change), (old.softest, old.softest_change, old.least_curvature)
    )
    # The model must stay convex. Negative curvature is dealt with by looking along it.
    convex = jnp.where(curvature < 0, jnp.sqrt(-curvature * length(change)), curvature)
    convex = jnp.maximum(convex, epsilon() * stiffness) + flat
    factor = jnp.where(is_measured & (convex > 0), convex**-0.5, 0)
    pair = move * factor, (change + (convex - curvature) * move) * factor
    place = jnp.where(old.stage == Stage.CURVATURE, old.measured, MOST_PROBES)
    new = old._replace(
        stage=jnp.where(old.stage == Stage.BASE, Stage.CURVATURE, old.stage).astype(int),
        measured=old.measured + (old.stage == Stage.CURVATURE),
        gradient=jnp.where(is_usable & (old.stage == Stage.BASE), gradient, old.gradient),
        directions=old.directions.at[place].set(pair[0], mode="drop"),
        changes=old.changes.at[place].set(pair[1], mode="drop"),
        response=jnp.maximum(old.response, abs(change)),
        softest=softest[0],
        softest_change=softest[1],
        least_curvature=softest[2],
        stiffness=stiffness,
    )
    return new, *pair


def _softer(probes: Probes, change: Array) -> tuple[Array, Array, Array]:
    """The softest direction in the plane of the softest so far and the one just measured.

    Returns it with its change and its curvature. Conjugate directions alone would show little of a
    negative curvature, since they gather where it cancels a positive one.
    """
    new, old = (
        jnp.stack([probes.direction, change]),
        jnp.stack([probes.softest, probes.softest_change]),
    )
    across = new - (new[0] * old[0]).sum() * old
    sine = length(across[0])
    across /= sine
    mixed = ((old[0] * across[1]).sum() + (across[0] * old[1]).sum()) / 2
    angle = jnp.arctan2(-2 * mixed, across.prod(0).sum() - probes.least_curvature) / 2
    best = jnp.cos(angle) * old + jnp.sin(angle) * across
    # Two directions that are all but the same would magnify the errors of the differences.
    is_plane = (sine > 10 * spacing()) & (probes.least_curvature < jnp.inf)
    best = jnp.where(
        is_plane, best, jnp.where(new.prod(0).sum() < probes.least_curvature, new, old)
    )
    return best[0], best[1], best.prod(0).sum()


def is_better(search: Search, values: Array, known: Accuracy, by: Array, form: Form) -> Array:
    """Whether a look has found a Lagrangian that is lower `by` this much, near the constraints."""
    probes, old = search.probes, search.current.values
    changes = jnp.where(probes.weights == 0, 0, values - old)
    is_priced = (probes.weights[1:] != 0) | form.is_equality
    # A straight line leaves a curved boundary, and the Lagrangian may fall for that reason alone.
    drifts = (values[1:] - old[1:]) / norm(search.jacobian[1:] * search.model.sizes)
    penalty = 10 * known.terms[0] * (jnp.where(changes[1:] == 0, 0, drifts) ** 2).sum()
    change = (probes.weights * changes).sum() * search.model.unit + penalty
    return (change < -by) & (is_priced | (values[1:] >= 0)).all()


def next_direction(
    search: Search, outlook: Outlook, negligible: Array, steps_taken: Array
) -> tuple[Probes, Array, Array]:
    """The probes with the next direction, whether enough are measured, and the gradient left over.

    A gradient is `negligible` if no convex problem could gain much by it.
    """
    probes, working, size = search.probes, search.probes.working, len(search.trial)

    is_stored = np.arange(len(probes.directions)) < probes.measured

    def without(vector: Array, tests: Array, parts: Array) -> Array:
        return vector - jnp.where(is_stored[:, None], dots(tests, vector)[:, None] * parts, 0).sum(
            0
        )

    def unexplained(gradient: Array) -> Array:
        return working.unbalanced(without(gradient, probes.directions, probes.changes))

    left = unexplained(probes.gradient * outlook.is_free)
    is_explained = length(left) <= negligible
    follows_gradient = ~is_explained & (probes.measured % 2 == 1)
    source = jnp.where(follows_gradient, left / length(left), seeded_direction(size, 0))
    # A little fresh noise supplies a new direction once the source has none left.
    source = unexplained(
        (source + 1e-4 * seeded_direction(size, probes.measured)) * outlook.is_free
    )
    move = search.model.inverse_hessian.times(source[None] * outlook.is_free)[0] * outlook.is_free
    move = working.tangent(without(move, probes.changes, probes.directions))
    move /= length(move)

    wanted = jnp.maximum(_LEAST_RANDOM_PROBES, steps_taken // 5)
    is_done = probes.measured >= jnp.minimum(probes.freedom, len(probes.directions))
    is_done |= is_explained & (probes.freedom > _COMPLETE) & (probes.random_count >= wanted)
    is_done |= ~jnp.isfinite(move).all()
    is_counted = (probes.stage == Stage.CURVATURE) & ~follows_gradient
    new = probes._replace(direction=move, random_count=probes.random_count + is_counted)
    return new, is_done, length(left)


def is_worth_a_look(probes: Probes) -> Array:
    """Only a large problem that curves up firmly in all measured directions needs no looks."""
    is_firm = probes.least_curvature > 1e-2 * probes.stiffness
    return (probes.measured > 0) & ~(is_firm & (probes.freedom > _COMPLETE))


def own_curvatures(probes: Probes) -> Array:
    """[n]: a lower bound on each variable's own curvature, if the problem is convex."""
    return probes.response * (
        probes.response / jnp.where(probes.stiffness > 0, probes.stiffness, 1)
    )


def probe_move(probes: Probes) -> Array:
    """From the point that is being checked to the next trial."""
    near = probes.shift + jnp.where(probes.stage == Stage.BASE, 0, spacing() * probes.direction)
    far = jnp.where(probes.stage == Stage.LOOK_AHEAD, LOOK, -LOOK) * probes.softest
    return jnp.where(probes.stage < Stage.LOOK_AHEAD, near, far)


def beside(search: Search) -> Array:
    """A short move along the softest direction, to the side on which the bounds leave more room."""
    move, (lower, upper, _) = LOOK / 10 * search.probes.softest, search.bounds
    ends = search.current.x + jnp.stack([move, -move]) * search.model.sizes
    lost = (abs(ends - jnp.clip(ends, lower, upper)) / search.model.sizes).sum(1)
    return jnp.where(lost[0] <= lost[1], move, -move)


def needed_growth(search: Search, outlook: Outlook, known: Accuracy, tolerance: Array) -> Array:
    """[n]: the factor by which each variable's size is too small, or 1.

    A variable whose size is far too small hardly moves, and hardly shows in any norm. It is given
    away by a gradient that neither cancels, nor changes as x moves.
    """
    model, probes, left = search.model, search.probes, abs(outlook.residual)
    terms = combine(abs(probes.weights), abs(search.jacobian)) * model.sizes + probes.response
    shown = terms / jnp.maximum(known.scale / model.unit, probes.response.max())
    shares = abs(search.jacobian[1:]) * model.sizes / outlook.lengths[1:, None]
    is_active = search.step.is_active[: len(shares), None]
    shown = jnp.maximum(shown, jnp.where(is_active, shares, 0).max(0, initial=0))
    width = (search.bounds.upper - search.bounds.lower) / model.sizes
    growth = jnp.minimum(jnp.minimum(shown**-0.5, 1e3), width)
    # The check overlooks a gradient of √tolerance, so a variable must show far more than that.
    is_hidden = (shown < 30 * tolerance**0.5) & (growth > 2)
    return jnp.where((left > 0.01 * terms) & is_hidden & (probes.measured > 0), growth, 1)
