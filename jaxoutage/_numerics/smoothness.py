"""Helpers that make a derivative either right or NaN, and never a plausible wrong number."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxoutage._numerics.lanes import lanewise, stored
from jaxoutage._runtime import own_settings


def not_negative(value: Array) -> Array:
    """0 in place of a value that rounding has made negative. The derivative is kept."""
    return value - lax.stop_gradient(jnp.minimum(value, 0))


def in_range(value: Array) -> Array:
    """Clipped to positive numbers of which the product of any two is still a normal float."""
    limits = jnp.finfo(value.dtype)
    return jnp.clip(value, limits.tiny**0.5, limits.max**0.5)


@jax.custom_jvp
def first_order_only(value: Array, where: Array) -> Array:
    """`value`, whose second derivatives are NaN where the mask `where` is true."""
    return value


@first_order_only.defjvp
def _first_order_only_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return primals[0], tangents[0] * without_derivative(jnp.ones_like(primals[0]), *primals)


@jax.custom_jvp
def without_derivative(value: Array, of: Array, where: Array) -> Array:
    """`value`, whose derivative in `of`, an array of the same shape, is NaN at `where`."""
    return value


@without_derivative.defjvp
@own_settings()
def _without_derivative_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    value, _, where = primals
    return value, tangents[0] + tangents[1] * jnp.where(where, jnp.nan, 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_given_partials(evaluate: Callable[..., Any], *args: Any) -> tuple[Array, ...]:
    """The results of a batch-last function that computes its own partial derivatives.

    `evaluate(moving, *args)` returns a tuple of results, and the partial derivatives of the first,
    which is one real number in each lane. Any further results are masks. `moving` is None if no
    derivative is wanted, and otherwise tells for each leaf of `args` whether it has a tangent.

    The partial derivatives are computed once, however many tangents or cotangents follow, and an
    outer `vmap` only adds lanes. Second derivatives are NaN.
    """
    # JAX 0.10 runs a derivative rule in this context. Entering it here too lets the two share the
    # traces of their inner `jit`s.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return lanewise(partial(evaluate, None))(*args)[0]


@own_settings()
def _given_partials_jvp(evaluate: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple:
    moving = jax.tree.map(_moves, tangents)
    results, partials = lanewise(partial(evaluate, moving))(*lax.stop_gradient(primals))
    value, partials = _linked(results[0], stored(jax.tree.map(_finite, partials)), primals)
    masks = (np.zeros(mask.shape, jax.dtypes.float0) for mask in results[1:])
    return (value, *results[1:]), (_along(partials, tangents, value), *masks)


@jax.custom_jvp
def _linked(value: Array, partials: Any, args: Any) -> tuple[Array, Any]:
    """Return `value` and `partials` unchanged, and define their derivatives in `args`.

    Under nested differentiation, `value` then has the right derivative. That of `partials` would
    be a second derivative, which is not known, so it is NaN.
    """
    return value, partials


@own_settings()
def _linked_jvp(primals: tuple, tangents: tuple) -> tuple:
    value, partials = _linked(*primals)
    change = _along(partials, tangents[2], value)

    def unknown(x: Array) -> Any:
        is_mask = not jnp.issubdtype(x.dtype, jnp.inexact)
        return (
            np.zeros(x.shape, jax.dtypes.float0) if is_mask else change * jnp.full_like(x, jnp.nan)
        )

    return (value, partials), (change, jax.tree.map(unknown, partials))


def _along(partials: Any, tangents: Any, like: Array) -> Array:
    """Partial derivatives times tangents, summed within each lane."""
    pairs = zip(jax.tree.leaves(partials), jax.tree.leaves(tangents), strict=True)
    terms = [(a * b).real.sum(range(a.ndim - 1)) for a, b in pairs if _moves(b)]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(like)


def _finite(slope: Array) -> Array:
    """`slope` clipped to finite values, so that times a zero tangent it gives 0 and not NaN."""
    if jnp.iscomplexobj(slope):
        return lax.complex(_finite(slope.real), _finite(slope.imag))
    most = jnp.finfo(slope.dtype).max if jnp.issubdtype(slope.dtype, jnp.floating) else None
    return slope if most is None else jnp.clip(slope, -most, most)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


with_given_partials.defjvp(_given_partials_jvp, symbolic_zeros=True)
_linked.defjvp(_linked_jvp, symbolic_zeros=True)
