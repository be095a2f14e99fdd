"""The BFGS estimate of an inverse Hessian, in variables that are scaled to a size of about 1.

`optax.scale_by_lbfgs` applies its estimate only to the gradient that it has just learnt from. An
SQP step needs it on every constraint's gradient too, and learns from the Lagrangian's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# Beyond this many variables, a whole matrix costs more than the steps that it saves.
_MOST_DENSE = 1000
_MEMORY = 30


class Dense(NamedTuple):
    matrix: Array  # [n, n]

    def times(self, rows: Array) -> Array:
        return jnp.matmul(rows, self.matrix, precision="highest")

    def updated(self, move: Array, change: Array, inverse_curvature: Array) -> "Dense":
        """`inverse_curvature` is 1 / moveᵀchange, or 0 for no update."""
        image = (self.matrix * change).sum(1)
        half = move * (1 + inverse_curvature * (image * change).sum()) / 2 - image
        half *= inverse_curvature
        return Dense(self.matrix + half * move[:, None] + move * half[:, None])


class LimitedMemory(NamedTuple):
    moves: Array  # [memory, n], the newest first
    changes: Array
    inverse_curvatures: Array  # [memory], 0 in an empty place

    def times(self, rows: Array) -> Array:
        """The two-loop recursion."""

        def remove(rows: Array, pair: LimitedMemory) -> tuple[Array, Array]:
            shares = (rows * pair.moves).sum(1) * pair.inverse_curvatures
            return rows - shares[:, None] * pair.changes, shares

        def restore(rows: Array, both: tuple[LimitedMemory, Array]) -> tuple[Array, None]:
            pair, shares = both
            shares -= (rows * pair.changes).sum(1) * pair.inverse_curvatures
            return rows + shares[:, None] * pair.moves, None

        rows, shares = lax.scan(remove, rows, self)
        steepness = self.inverse_curvatures[0] * (self.changes[0] ** 2).sum()
        rows /= jnp.where(steepness > 0, steepness, 1)
        return lax.scan(restore, rows, (self, shares), reverse=True)[0]

    def updated(self, move: Array, change: Array, inverse_curvature: Array) -> "LimitedMemory":
        pairs = zip((move, change, inverse_curvature), self, strict=True)
        shifted = ((jnp.concatenate([new[None], old[:-1]]), old) for new, old in pairs)
        return LimitedMemory(*(jnp.where(inverse_curvature > 0, *both) for both in shifted))


def damped_update(
    estimate: Dense | LimitedMemory,
    move: Array,
    change: Array,
    expected: Array,
    is_wanted: Array,
    may_grow: Array,
) -> Dense | LimitedMemory:
    """The estimate after a `move` that changed the gradient by `change` instead of by `expected`.

    A Lagrangian need not be convex. Powell's damping mixes in enough of the expected change to
    keep the estimate positive definite. That makes it larger, so it is only done if `may_grow`.
    """
    seen, foreseen = (move * change).sum(), (move * expected).sum()
    is_damped = seen < 0.2 * foreseen
    share = jnp.where(is_damped, 0.8 * foreseen / (foreseen - seen), 1)
    change = share * change + (1 - share) * expected
    inverse = 1 / (move * change).sum()
    is_wanted &= (may_grow | ~is_damped) & (foreseen > 0) & (inverse > 0) & (inverse < jnp.inf)
    return estimate.updated(*(jnp.where(is_wanted, x, 0) for x in (move, change, inverse)))


def identity(size: int) -> Dense | LimitedMemory:
    if size <= _MOST_DENSE:
        return Dense(jnp.eye(size))
    return LimitedMemory(jnp.zeros((_MEMORY, size)), jnp.zeros((_MEMORY, size)), jnp.zeros(_MEMORY))
