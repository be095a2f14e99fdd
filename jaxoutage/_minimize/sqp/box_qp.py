"""A small convex quadratic program with bounds, by an active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics import linalg


class _Search(NamedTuple):
    point: Array
    is_free: Array  # the entries that are not held at a bound
    is_solved: Array
    turn: Array


def solve_box_qp(matrix: Array, linear: Array, most: Array, start: Array) -> Array:
    """The y in [0, most] that minimises ½ yᵀ matrix y − linearᵀ y, from a `start` in that box.

    `matrix` is [m, m], positive semidefinite, and has no diagonal entry above 1. Each iteration
    solves for the free entries. If that leaves the box, the first entry to reach a bound is fixed
    there. Otherwise the fixed entry that would gain most is freed. A good start needs only one.
    """
    size, eps = len(linear), jnp.finfo(linear.dtype).eps
    identity, numbers = jnp.eye(size, dtype=bool), jnp.arange(size)
    # Constraints may be parallel. A slight pull towards the start keeps the solution unique.
    matrix, linear = matrix + 100 * eps * identity, linear + 100 * eps * start

    def turn(old: _Search) -> _Search:
        y, free = old.point, old.is_free
        slope = (matrix * y).sum(1) - linear
        system = jnp.where(free & free[:, None], matrix, identity)
        move = -linalg.solve(system, jnp.where(free, slope, 0)[:, None])[:, 0]
        bound = jnp.where(move < 0, 0, most)
        room = jnp.where(free & (move != 0), (bound - y) / move, jnp.inf)
        is_blocked = room.min() < 1
        blocking = is_blocked & (numbers == room.argmin())
        y = jnp.where(blocking, bound, jnp.clip(y + jnp.minimum(room.min(), 1) * move, 0, most))

        slope, rounding = (matrix * y).sum(1) - linear, (abs(matrix) * y).sum(1) + abs(linear)
        gain = jnp.where(free, 0, jnp.where(y > 0, slope, -slope) - 8 * eps * rounding)
        freed = ~is_blocked & (gain.max() > 0) & (numbers == gain.argmax())
        return _Search(y, (free & ~blocking) | freed, ~(is_blocked | freed.any()), old.turn + 1)

    first = _Search(start, (start > 0) & (start < most), jnp.array(False), jnp.array(0))
    return lax.while_loop(lambda s: ~s.is_solved & (s.turn < 4 * size + 10), turn, first).point
