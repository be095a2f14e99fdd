"""The derivatives of an optimum in the problem's parameters.

By the envelope theorem, the optimal value moves as the Lagrangian f − λᵀc does at fixed x and λ.
The derivatives of x and λ would need second derivatives of the problem, so they are NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._minimize.packing import pack
from jaxoutage._minimize.result import Optimum
from jaxoutage._numerics.smoothness import first_order_only


def with_derivatives(
    found: Optimum, problem: Callable[..., Any], start: Any, data: Any, shared: Any, width: int
) -> Optimum:
    """Attach derivatives to `found`. They cost nothing unless they are taken.

    `start` has an axis of one start before its draws. `shared` is what the functions close over.
    """
    draws = found.value.shape

    def lagrangian(x: Any, multipliers: Any, d: Any) -> Array:
        results = pack(problem(x, d))
        weights = pack((-1.0, multipliers))
        return -jnp.where(weights == 0, 0, weights * results).sum()

    def total(leaf: Array, batch: tuple[int, ...]) -> Array:
        return (leaf.real + leaf.imag).sum(tuple(range(len(batch), leaf.ndim)))

    each = (found.x, jax.tree.map(jnp.nan_to_num, found.multipliers), data)
    moving = (
        lax.map(lambda x: lagrangian(*x), each, batch_size=width) if draws else lagrangian(*each)
    )
    # `anything` sums all of a draw's inputs, so a NaN slope in it marks a derivative as unknown in
    # every one of them.
    inputs = [(jax.tree.map(lambda x: x[0], start), draws), (data, draws), (shared, ())]
    leaves = [(x, batch) for tree, batch in inputs for x in jax.tree.leaves(tree)]
    anything = sum(
        (total(*pair) for pair in leaves if jnp.issubdtype(pair[0].dtype, jnp.inexact)),
        jnp.zeros(draws),
    )

    def unknown(leaf: Array) -> Array:
        along = anything.reshape(draws + (1,) * (leaf.ndim - len(draws)))
        return _moving_with(leaf, along, jnp.nan * (1 + 1j if jnp.iscomplexobj(leaf) else 1))

    value = _moving_with(found.value, moving, 1.0)
    value = _moving_with(value, anything, jnp.where(found.converged, 0, jnp.nan))
    rest = {
        n: jax.tree.map(unknown, getattr(found, n)) for n in ("x", "constraints", "multipliers")
    }
    return dataclasses.replace(found, value=first_order_only(value, jnp.ones(draws, bool)), **rest)


@jax.custom_jvp
def _moving_with(value: Array, other: Array, slope: Any) -> Array:
    """Return `value` unchanged, but add `slope` times the tangent of `other` to its tangent."""
    return value


@_moving_with.defjvp
def _moving_with_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = (tangents[1] * primals[2]).astype(primals[0].dtype)
    return _moving_with(*primals), tangents[0] + change
