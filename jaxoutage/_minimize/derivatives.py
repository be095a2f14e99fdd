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

from jaxoutage._minimize.bounds import spread_bounds
from jaxoutage._minimize.result import Optimum
from jaxoutage._minimize.rewriting import with_small_lapack_batches
from jaxoutage._numerics.checks import is_traced
from jaxoutage._numerics.packing import pack
from jaxoutage._numerics.smoothness import first_order_only


def with_derivatives(
    found: Optimum,
    problem: Callable[..., Any],
    bounds: Any,
    start: Any,
    data: Any,
    shared: Any,
    width: int,
) -> Optimum:
    """Attach derivatives to `found`. They cost nothing unless they are taken.

    `start` has an axis of one start before its draws. `shared` is what the functions close over.
    """
    draws = found.value.shape

    def lagrangian(x: Any, multipliers: Any, forces: Any, d: Any) -> Array:
        weights = pack((-1.0, multipliers))
        total = -jnp.where(weights == 0, 0, weights * pack(problem(x, d))).sum()
        if bounds is not None:
            sides = map(jax.tree.leaves, (forces, *spread_bounds(bounds, x, d)))
            for force, lower, upper in zip(*sides, strict=True):
                held = jnp.where(force.real > 0, lower, jnp.where(force.real < 0, upper, 0))
                total += (force.real * held).sum()
        return total

    def of_all(*each: Any) -> Array:
        if not draws:
            return lagrangian(*each)
        return lax.map(lambda x: lagrangian(*x), each, batch_size=width)

    each = (found.x, found.multipliers, found.bound_multipliers, data)
    if draws and draws[0]:
        # A failed draw's NaN would reach every derivative in `shared`, so a good one stands in.
        index = jnp.where(found.converged, jnp.arange(draws[0]), found.converged.argmax())
        each = jax.tree.map(lambda x: jnp.asarray(x)[index], each)
    closed = jax.make_jaxpr(of_all)(*each)
    jaxpr = with_small_lapack_batches(closed.jaxpr, is_differentiated=True)
    (moving,) = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(each))

    def total(leaf: Array, batch: tuple[int, ...]) -> Array:
        marked = _without_derivative(leaf, [leaf.real, leaf.imag])
        return (marked.real + marked.imag).sum(tuple(range(len(batch), leaf.ndim)))

    # `anything` sums all of a draw's inputs, so a NaN slope in it marks a derivative as unknown in
    # every one of them.
    inputs = [(jax.tree.map(lambda x: x[0], start), draws), (data, draws), (shared, ())]
    leaves = [(x, batch) for tree, batch in inputs for x in jax.tree.leaves(tree)]
    anything = sum(
        (
            total(*pair)
            for pair in leaves
            if is_traced(pair[0]) and jnp.issubdtype(pair[0].dtype, jnp.inexact)
        ),
        jnp.zeros(draws),
    )

    def unknown(leaf: Array) -> Array:
        along = anything.reshape(draws + (1,) * (leaf.ndim - len(draws)))
        return _without_derivative(leaf, [jnp.broadcast_to(along, leaf.shape)] * 2)

    value = _moving_with(
        found.value, jnp.where(found.converged, moving, anything), ~found.converged
    )
    names = ("x", "constraints", "multipliers", "bound_multipliers")
    rest = {name: jax.tree.map(unknown, getattr(found, name)) for name in names}
    return dataclasses.replace(found, value=first_order_only(value, jnp.ones(draws, bool)), **rest)


def _without_derivative(value: Array, others: list[Array]) -> Array:
    """`value`, whose real and imaginary parts have the derivative NaN in the two `others`."""
    value, everywhere = lax.stop_gradient(value), jnp.ones(value.shape, bool)
    real = _moving_with(value.real, others[0], everywhere)
    if not jnp.iscomplexobj(value):
        return real
    return lax.complex(real, _moving_with(value.imag, others[1], everywhere))


@jax.custom_jvp
def _moving_with(value: Array, other: Array, is_unknown: Array) -> Array:
    """`value`, which takes its derivative from `other`, or has NaN for it where `is_unknown`."""
    return value


@_moving_with.defjvp
def _moving_with_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, _, is_unknown = primals

    def spoilt(_: Any, change: Array) -> Array:
        return jnp.where(is_unknown & (change != 0), jnp.nan, change)

    # 0 · NaN must be 0 here, or a result that nobody uses would spoil a gradient. That is not
    # linear in JAX's eyes, so it goes in as a solver, which JAX takes on trust and can transpose.
    change = lax.custom_linear_solve(lambda x: x, tangents[1], spoilt, symmetric=True)
    return _moving_with(*primals), change.astype(value.dtype)
