"""L-BFGS steps with no line search, for many lanes at once, in the form of an optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics.lbfgs import Memory, dot
from jaxoutage._numerics.packing import Packing, pack

# Lengths of steps, in radians on the spheres.
_FIRST_STEP, _LONGEST_STEP = 0.3, 1.0


class LaneOptimizer(NamedTuple):
    """An optimizer whose points and state are batch-last."""

    init: Callable[..., Any]
    update: Callable[..., Any]


class _State(NamedTuple):
    point: Array  # [P, B], at the last update
    gradient: Array  # [P, B]
    memory: Memory
    scale: Array  # [B]: scales the initial inverse Hessian. 0 is unknown, −1 before any update


def lbfgs(size: int) -> LaneOptimizer:
    """L-BFGS that remembers `size` steps.

    `update` has two extra arguments. `step` is the iteration's number, the same in all lanes.
    `precondition(point, gradient)`, unless None, applies the initial inverse Hessian.
    """

    def init(point: Any) -> _State:
        flat = pack(point, 1)
        return _State(flat, flat, Memory.empty(size, flat.shape), jnp.full_like(flat[0], -1))

    def update(slopes: Any, old: _State, params: Any, **extra: Any) -> tuple[Any, _State]:
        step, precondition, packing = extra["step"], extra["precondition"], Packing.of(params, 1)

        def first_guess(flat: Array) -> Array:
            return pack(precondition(params, packing.unpack(flat, 0)), 1) if precondition else flat

        point, gradient = pack(params, 1), pack(slopes, 1)
        move, change = point - old.point, gradient - old.gradient
        curvature = dot(move, change)
        scale = curvature / dot(change, first_guess(change))
        usable = (scale > 0) & (scale < jnp.inf) & (old.scale >= 0)
        memory = old.memory.remember(step, move, change, jnp.where(usable, 1 / curvature, 0))
        # Negative curvature along a move says that a longer one would have been better.
        scale = jnp.where(usable, scale, jnp.maximum(old.scale, 0) * jnp.where(scale < 0, 2, 1))

        factor = jnp.where(scale > 0, scale, 1)
        direction = memory.times(step, gradient, lambda flat: first_guess(flat) * factor)
        length = jnp.sqrt(dot(direction, direction))
        has_scale = (scale > 0) | (precondition is not None)
        wanted = jnp.where(has_scale, jnp.minimum(length, _LONGEST_STEP), _FIRST_STEP)
        direction *= -(wanted / jnp.where(length > 0, length, 1))
        return packing.unpack(direction, 0), _State(point, gradient, memory, scale)

    return LaneOptimizer(init, update)
