"""One step of sequential quadratic programming, for: minimise f(x) subject to c(x) ≥ 0.

Let g be the gradient of f, J the Jacobian of c, and H an estimate of the inverse Hessian of the
Lagrangian f − λᵀc. The step is d = −H (g − Jᵀλ), where the multipliers λ solve the dual problem

    minimise ½ λᵀ (J H Jᵀ) λ − λᵀ (J H g − c)    over 0 ≤ λ ≤ a large bound.

That has one unknown for each constraint, and so is tiny. The bound leaves a step even where the
linearised constraints contradict each other. Everything here is in scaled variables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._minimize.sqp.box_qp import solve_box_qp
from jaxoutage._minimize.sqp.scaling import norm

_MOST_MULTIPLIER = 1e4
# Of a step that must be shortened, this share may go towards meeting the constraints.
_FEASIBILITY_SHARE = 0.7


class Step(NamedTuple):
    """A move, and what the quadratic model says of it.

    Moves are judged by the merit function f + Σ penalties · max(−c, 0).
    """

    move: Array  # [n]
    gradient_change: Array  # [n]: the change expected in the Lagrangian's gradient, H⁻¹ move
    merit_change: Array  # the change expected in the merit function
    penalties: Array  # [m]
    multipliers: Array  # [m]
    residual: Array  # the length of the Lagrangian's gradient
    remaining_gain: Array  # about how far f is from a local optimum


def next_step(
    gradients: Array, constraints: Array, inverse_hessian: Any, radius: Array, last: Step
) -> Step:
    """The step of length at most `radius`. `gradients` [1 + m, n] holds g and then J."""
    # With gradients of unit length, each constraint's value is the distance to its boundary.
    lengths = norm(gradients[1:])
    lengths = jnp.where(lengths > 0, lengths, 1)
    gradients /= jnp.concatenate([jnp.ones(1), lengths])[:, None]
    distances = jnp.clip(constraints / lengths, -1e6, 1e6)
    images = inverse_hessian.times(gradients)

    # Two subproblems are solved: the full one, and one with the objective weighted by 0, whose step
    # only restores feasibility.
    shares = jnp.array([1.0, 0.0])
    most = _MOST_MULTIPLIER * jnp.maximum(norm(gradients[0]), 1)
    both = _multipliers(gradients, images, distances, shares, last.multipliers * lengths, most)
    weights = jnp.concatenate([-shares[:, None], both], 1)[:, :, None]
    (full, restoring), changes = (weights * images).sum(1), (weights * gradients).sum(1)

    mix = _shortened(full, restoring, radius)
    move = mix[0] * full + mix[1] * restoring
    slopes = (gradients * move).sum(1)
    gains = jnp.maximum(-distances, 0) - jnp.maximum(-distances - slopes[1:], 0)
    # A penalty above its multiplier makes a full step lower the merit function. Penalties fall
    # only slowly, and rise further if a shortened step would not pay for what it adds to f.
    penalties = jnp.maximum(1.5 * both[0], 0.2 * both[0] + 0.8 * last.penalties * lengths)
    shortfall = 2 * slopes[0] - (penalties * gains).sum()
    is_short = (shortfall > 0) & (gains.sum() > 0) & (mix[0] < 1) & (distances < 0)
    penalties += jnp.where(is_short, shortfall / gains.sum(), 0)
    return Step(
        move=move,
        gradient_change=mix[0] * changes[0] + mix[1] * changes[1],
        merit_change=jnp.minimum(slopes[0] - (penalties * gains).sum(), 0),
        penalties=penalties / lengths,
        multipliers=both[0] / lengths,
        residual=norm(changes[0]),
        remaining_gain=abs((full * changes[0]).sum()) + (both[0] * abs(distances)).sum(),
    )


def _multipliers(
    gradients: Array, images: Array, distances: Array, shares: Array, guess: Array, most: Array
) -> Array:
    """[len(shares), m]: the dual problem's solution with each share of the objective."""
    if not len(distances):
        return jnp.zeros((len(shares), 0))
    products = jnp.matmul(gradients[1:], images.T, precision="highest")
    diagonal = (gradients[1:] * images[1:]).sum(1)
    root = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    matrix = products[:, 1:] / root / root[:, None]

    def solve(share: Array) -> Array:
        # A constraint with no slope gets no multiplier.
        linear = jnp.where(diagonal > 0, (share * products[:, 0] - distances) / root, -1)
        start = jnp.where((share > 0) | (distances < 0), jnp.minimum(guess, most), 0)
        return solve_box_qp(matrix, linear, most * root, start * root) / root

    return jax.vmap(solve)(shares)


def _shortened(full: Array, restoring: Array, radius: Array) -> tuple[Array, Array]:
    """The coefficients of `full` and `restoring` in a dogleg step no longer than `radius`.

    The path follows `restoring` first, so that feasibility has priority.
    """
    first = jnp.minimum(1, _FEASIBILITY_SHARE * radius / norm(restoring))
    corner = first * restoring
    onward = full - corner
    # Go from that corner towards the full step, as far as the radius.
    length = norm(onward)
    along = (corner * onward).sum() / length
    share = (jnp.sqrt(along**2 + radius**2 - (corner**2).sum()) - along) / length
    share = jnp.where(norm(full) > radius, share, 1)
    return share, (1 - share) * first
