"""The partial derivatives of a law's log odds. The law has one flat batch axis, in front."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics.smoothness import with_given_partials


def odds_and_slopes(x: Array, law: Any, in_terms: bool) -> tuple[Array, Array, Any]:
    """The log odds at x, their slope in x, and if `in_terms` their slopes in the law's leaves."""
    if not in_terms:
        odds, by_x = jax.jvp(law._log_odds, (x,), (jnp.ones_like(x),))
        return odds, by_x, None
    # Each element has one result, so a cotangent of ones gives each its own partial derivatives.
    odds, pullback = jax.vjp(lambda x, law: law._log_odds(x), x, law)
    by_x, by_law = pullback(jnp.ones_like(odds))

    def usable(slope: Array, leaf: Array) -> Array:
        return slope if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.zeros(leaf.shape, x.dtype)

    return odds, by_x, jax.tree.map(usable, by_law, law)


def with_own_partials(function: Callable[..., Any], *arguments: Any) -> tuple[Array, ...]:
    """`with_given_partials` for batch-first arrays. `function(slopes, *arguments)` is compiled."""
    return with_given_partials(partial(_evaluate, function), *lanes_last(arguments))


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


def _evaluate(function: Callable[..., Any], moving: Any, *arguments: Any) -> Any:
    return _batch_first(function, moving is not None, *arguments)


@partial(jax.jit, static_argnums=(0, 1))
def _batch_first(function: Callable[..., Any], slopes: bool, *arguments: Any) -> Any:
    results, partials = function(slopes, *jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arguments))
    return results, lanes_last(partials)


def scaled(tree: Any, scale: Array) -> Any:
    """Batch-first arrays times a number for each element. A scale of 0 gives 0, even of NaN."""

    def each(x: Array) -> Array:
        factor = scale.reshape(scale.shape + (1,) * (x.ndim - scale.ndim))
        return jnp.where(factor == 0, 0, x * factor)

    return jax.tree.map(each, tree)
