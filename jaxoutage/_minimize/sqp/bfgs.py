"""The BFGS estimate of an inverse Hessian, in variables that are scaled to a size of about 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics.lbfgs import Memory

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

    def rescaled(self, factors: Array, shrinkage: Array) -> "Dense":
        """For variables that are `factors` times as large, and f divided by `shrinkage`."""
        return Dense(self.matrix * (factors * shrinkage) * factors[:, None])


class LimitedMemory(NamedTuple):
    memory: Memory  # of one lane
    newest: Array

    def times(self, rows: Array) -> Array:
        _, change, inverse_curvature = (ring[self.newest % _MEMORY] for ring in self.memory)
        steepness = inverse_curvature * (change**2).sum()
        steepness = jnp.where(steepness > 0, steepness, 1)
        return self.memory.times(self.newest, rows.T, lambda vectors: vectors / steepness).T

    def updated(self, move: Array, change: Array, inverse_curvature: Array) -> "LimitedMemory":
        newest = self.newest + (inverse_curvature > 0)
        pair = (x[..., None] for x in (move, change, inverse_curvature))
        return LimitedMemory(self.memory.remember(newest, *pair), newest)

    def rescaled(self, factors: Array, shrinkage: Array) -> "LimitedMemory":
        (moves, changes, inverses), factors = self.memory, factors[:, None]
        memory = Memory(moves * factors, changes / (factors * shrinkage), inverses * shrinkage)
        return LimitedMemory(memory, self.newest)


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
    return LimitedMemory(Memory.empty(_MEMORY, (size, 1)), jnp.zeros((), int))


def stored_rows(size: int) -> int:
    return size if size <= _MOST_DENSE else 2 * _MEMORY
