"""Newton's method on many positive roots at once, kept safe by a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import select

# Bisection alone crosses the range of a float64 and resolves it in about 64.
_MAX_STEPS = 130


class _Search(NamedTuple):
    point: Array
    low: Array
    high: Array
    last_move: Array
    earlier_move: Array
    done: Array


def positive_root(
    newton: Callable[[Array], tuple[Array, Array, Array]], start: Array, low: Array, high: Array
) -> Array:
    """The root in [low, high] of each lane, or NaN if the search fails.

    `newton(point)` gives the next point, whether `point` is above the root, and whether the next
    point is final. A lane stops on its own, so its result does not depend on the others.
    """
    limits = jnp.finfo(start.dtype)
    low, high = (jnp.clip(end, 4 * limits.tiny, limits.max / 16) for end in (low, high))

    def advance(carry: tuple[int, _Search]) -> tuple[int, _Search]:
        steps, old = carry
        proposal, above, close = newton(old.point)
        low, high = jnp.where(above, old.low, old.point), jnp.where(above, old.point, old.high)
        move = abs(proposal - old.point) / jnp.minimum(proposal, old.point)
        safe = (proposal >= low) & (proposal <= high) & (move <= old.earlier_move / 2)
        point = jnp.where(close | safe, proposal, jnp.sqrt(low) * jnp.sqrt(high))
        move = abs(point - old.point) / jnp.minimum(point, old.point)
        new = _Search(point, low, high, move, old.last_move, close | ~(move > 2 * limits.eps))
        return steps + 1, select(old.done, old, new)

    unbounded = jnp.full_like(start, jnp.inf)
    first = _Search(jnp.clip(start, low, high), low, high, unbounded, unbounded, jnp.isnan(start))
    _, last = lax.while_loop(lambda c: (c[0] < _MAX_STEPS) & ~c[1].done.all(), advance, (0, first))
    return jnp.where(last.done, last.point, jnp.nan)
