"""From the user's batch-first arguments to a compiled function of batch-last forms, and back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics import checks, dispatch
from jaxoutage._numerics.dispatch import Cost, PerDraw
from jaxoutage._numerics.lanes import largest
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._public.validation import Arguments, are_terms

# With this many terms in a block, Python's own time for the call is a small share of the whole.
_BLOCK_TERMS = 25 * 1032


def run(
    function: Callable[..., Any],
    arguments: Arguments,
    tails: float,
    shared: dict[str, Any] | None = None,
    **static: Any,
) -> Any:
    """`function(point, form, **shared, **static)`, through the dispatch.

    `tails` is its cost for one form, as a multiple of one tail's. The result is NaN wherever an
    argument is invalid.
    """
    point, weights, powers, indefinite = arguments
    count = weights.shape[-1]
    per_draw = {
        "point": PerDraw(point, jax.tree.leaves(point)[0].shape),
        "weights": PerDraw(weights, weights.shape[:-1]),
        "powers": PerDraw(powers, powers.shape[:-1]),
    }
    seconds = tails * (3 if indefinite else 1) * (2 + count) * 1.5e-7
    cost = Cost(seconds, 2 + min(tails, 3), max(_BLOCK_TERMS // count, 1))
    static = {"function": function, "indefinite": indefinite, "static": tuple(static.items())}
    return dispatch.run(_on_lanes, per_draw, cost, shared=shared, static=static)


def _on_lanes(
    point: Any,
    weights: Array,
    powers: Array,
    function: Callable[..., Any],
    indefinite: bool,
    static: tuple[tuple[str, Any], ...],
    **shared: Array,
) -> Any:
    form = Form(*jnp.broadcast_arrays(weights.T, powers.T))
    valid = ~(jnp.isnan(jax.tree.leaves(point)[0]) | largest(~are_terms(*form, indefinite)))
    point = jax.tree.map(lambda x: jnp.where(valid, x, jnp.array(-1).astype(x.dtype)), point)
    result = function(point, form.random_where(valid), **shared, **dict(static))
    return jax.tree.map(lambda y: checks.nan_unless(valid, y), result)
