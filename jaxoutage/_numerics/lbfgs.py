"""The limited-memory BFGS estimate of an inverse Hessian.

Vectors are [n, *lanes], with one problem in each lane. `optax.scale_by_lbfgs` cannot serve: it
applies its estimate only to the gradient that it has just learnt from, and cannot skip a pair.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import FEW_LANES, stored

# An inner product of up to this many terms is written out, which XLA vectorises far better.
_UNROLL_LIMIT = 64


class Memory(NamedTuple):
    """The last few steps, in a ring buffer. The caller counts the steps, and names the `newest`."""

    moves: Array  # [size, n, *lanes]: the changes of the point
    changes: Array  # the changes of the gradient
    inverse_curvatures: Array  # [size, *lanes]: 1 / ⟨move, change⟩, or 0 in an empty place

    @classmethod
    def empty(cls, size: int, shape: tuple[int, ...]) -> "Memory":
        zeros = jnp.zeros((size, *shape))
        return cls(zeros, zeros, jnp.zeros((size, *shape[1:])))

    def remember(self, newest: Any, move: Array, change: Array, inverse: Array) -> "Memory":
        """Overwrite the place of step `newest`, in the lanes where `inverse` curvature is > 0."""
        place = self._place(newest)

        def put(ring: Array, new: Array) -> Array:
            new = jnp.where(inverse > 0, new, ring[place])
            return lax.dynamic_update_index_in_dim(ring, new, place, 0)

        return Memory(*map(put, self, (move, change, inverse)))

    def times(self, newest: Any, vector: Array, first_guess: Callable[[Array], Array]) -> Array:
        """The estimate times `vector`, by the two-loop recursion.

        `first_guess` applies the estimate that holds before any step. To apply one memory to
        several vectors, give it one lane, which broadcasts.
        """

        def remove(vector: Array, n: Array) -> tuple[Array, Array]:
            share = stored(dot(self.moves, vector, n) * self.inverse_curvatures[n])
            return vector - share * self.changes[n], share

        def restore(vector: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            n, share = pair
            back = dot(self.changes, vector, n) * self.inverse_curvatures[n]
            return vector + stored(share - back) * self.moves[n], None

        order = self._place(newest + np.arange(len(self.moves), 0, -1))
        vector, shares = lax.scan(remove, vector, order)
        return lax.scan(restore, first_guess(vector), (order, shares), reverse=True)[0]

    def _place(self, step: Any) -> Array:
        # Unsigned, so that indexing needs no test for a negative place.
        return jnp.asarray(step, jnp.uint32) % len(self.moves)


def dot(a: Array, b: Array, *place: Array) -> Array:
    """⟨a[place], b⟩ in each lane."""
    is_wide = b.ndim == 2 and a.shape[-1] > FEW_LANES
    if len(b) > _UNROLL_LIMIT or not is_wide:
        return (a[place] * b).sum(0)
    rows, zero = jnp.split(b[None], len(b), 1), np.uint32(0)
    if place:  # indexing row by row spares XLA a copy of a[place]
        corners: list[Any] = [(*place, np.uint32(number), zero) for number in range(len(b))]
        others = [lax.dynamic_slice(a, corner, rows[0].shape) for corner in corners]
    else:
        others = jnp.split(a[None], len(b), 1)
    return functools.reduce(lax.add, map(lax.mul, others, rows))[0, 0]
