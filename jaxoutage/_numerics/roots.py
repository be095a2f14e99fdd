"""Newton's method on many positive roots at once, kept safe by a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import select, stored

# Bisection alone crosses the range of a float64 and resolves it in about 64.
_MAX_STEPS = 130


class Step(NamedTuple):
    """What one evaluation says."""

    proposal: Array  # the next point
    excess: Array  # positive above the root, and NaN if the evaluation failed
    final: Array  # whether the proposal is the root


class _Search(NamedTuple):
    point: Array
    low: Array  # negated until an evaluation confirms it
    high: Array  # likewise
    last_move: Array  # 0 once the lane has stopped
    earlier_move: Array


def positive_root(newton: Callable[[Array], Step], start: Array, low: Array, high: Array) -> Array:
    """The root in [low, high] of each lane, or NaN if an evaluation fails or no root is there.

    A lane stops on its own, so its result does not depend on the others.
    """
    limits = jnp.finfo(start.dtype)
    low, high = (jnp.clip(end, limits.tiny, limits.max) for end in (low, high))

    def advance(carry: tuple[int, _Search]) -> tuple[int, _Search]:
        steps, old = carry
        proposal, excess, final = newton(old.point)
        proposal, final = stored(proposal), stored(final)
        above = excess > 0
        low, high = jnp.where(above, old.low, old.point), jnp.where(above, old.point, old.high)
        move = _relative_move(proposal, old.point)
        safe = (proposal >= abs(low)) & (proposal <= abs(high)) & (move <= old.earlier_move / 2)
        point = jnp.where(final | safe, proposal, jnp.sqrt(abs(low)) * jnp.sqrt(abs(high)))
        point = stored(point)
        move = _relative_move(point, old.point)
        stops = final | ~(move > 2 * limits.eps)
        # A bracket that closes on an end which was only assumed has found nothing.
        found = (final | safe | ((low > 0) & (high > 0)) | ~stops) & ~jnp.isnan(excess)
        point, move = jnp.where(found, point, jnp.nan), jnp.where(found & ~stops, move, 0)
        new = _Search(point, low, high, move, old.last_move)
        return steps + 1, select(old.last_move > 0, new, old)

    def is_running(carry: tuple[int, _Search]) -> Array:
        return (carry[0] < _MAX_STEPS) & (carry[1].last_move > 0).any()

    unbounded = jnp.full_like(start, jnp.inf)
    start = jnp.where(jnp.isnan(start), jnp.sqrt(low) * jnp.sqrt(high), jnp.clip(start, low, high))
    _, last = lax.while_loop(
        is_running, advance, (0, _Search(start, -low, -high, *[unbounded] * 2))
    )
    return jnp.where(last.last_move > 0, jnp.nan, last.point)


def _relative_move(a: Array, b: Array) -> Array:
    # Near the smallest float, a difference would be flushed to zero.
    return jnp.maximum(a, b) / jnp.minimum(a, b) - 1
