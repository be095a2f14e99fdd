"""From the caller's batch-first arguments to screened batch-last forms, and back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import from_lanes, largest, to_lanes
from jaxoutage.quadform._form import Form


def checked_threshold(x: Any, weights: Any, mean_powers: Any) -> tuple[Any, Any, Any]:
    """The arguments as real arrays, or a `ValueError` that names the one at fault."""
    x = checks.as_real("x", x)
    checks.require("x", x, _is_number, "a number")
    return x, *_checked_form("x", x, weights, mean_powers)


def checked_probability(p: Any, weights: Any, mean_powers: Any) -> tuple[Any, Any, Any]:
    """Like `checked_threshold`, for a quantile."""
    p = checks.as_real("p", p)
    checks.require("p", p, is_probability, "a probability, from 0 to 1")
    return p, *_checked_form("p", p, weights, mean_powers)


def is_probability(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def on_lanes(
    function: Callable[[Array, Form], Any], x: Array, weights: Array, powers: Array
) -> Any:
    """`function` of the broadcast arguments, with NaN wherever one of them is invalid."""
    weights, powers = jnp.broadcast_arrays(weights, powers)
    batch = jnp.broadcast_shapes(x.shape, weights.shape[:-1])
    x, form = to_lanes(x, batch, 0), Form(to_lanes(weights, batch, 1), to_lanes(powers, batch, 1))
    invalid = largest(~(checks.is_nonnegative(form.weights) & checks.is_nonnegative(form.powers)))
    valid = _is_number(x) & ~invalid
    result = function(jnp.where(valid, x, 0.5), form.random_where(valid))
    return jax.tree.map(lambda y: from_lanes(checks.nan_unless(valid, y), batch), result)


def _is_number(x: Any) -> Any:
    return x == x


def _checked_form(name: str, first: Any, weights: Any, mean_powers: Any) -> tuple[Any, Any]:
    weights, powers = checks.as_real("weights", weights), checks.as_real("mean_powers", mean_powers)
    if weights.ndim == 0 or weights.shape[-1] == 0:
        raise ValueError(
            f"weights has shape {weights.shape}, but needs a last axis of at least one term: "
            "[..., n]. For one term, pass [weight]."
        )
    if powers.ndim and powers.shape[-1] != weights.shape[-1]:
        raise ValueError(
            f"mean_powers has shape {powers.shape} and weights {weights.shape}: their last axes "
            "must match, with one entry for each term."
        )
    shapes = {name: first.shape, "weights": weights.shape[:-1], "mean_powers": powers.shape[:-1]}
    checks.common_batch(**shapes)
    rule = "finite and not negative"
    checks.require("weights", weights, checks.is_nonnegative, f"{rule} (no indefinite forms)")
    checks.require("mean_powers", powers, checks.is_nonnegative, f"{rule} (they are |mean|²)")
    return weights, powers
