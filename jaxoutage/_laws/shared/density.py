"""The density of any law, from the slope of its log odds: pdf = slope · cdf · sf."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._laws.shared.slopes import odds_and_slopes, scaled, with_own_partials

# The density's derivatives are the slopes in x of the exact derivatives of the log odds. They come
# from this central difference of the fourth order, which is right to about 1e-8.
_OFFSETS, _DIFFERENCE = np.array([0, -2, -1, 1, 2]), np.array([0, 1, -8, 8, -1]) / 12


def log_density(x: Array, law: Any) -> Array:
    """For a law with one flat batch axis."""
    return with_own_partials(_with_partials, x, law)[0]


def _with_partials(slopes: bool, x: Array, law: Any) -> Any:
    if not slopes:
        return (_log_density(*odds_and_slopes(x, law, False)[:2]),), None

    def visit(step: Array, offset: Array) -> tuple[Array, Any]:
        found = _, by_x, _ = odds_and_slopes(x + offset * step, law, True)
        # The log odds change by about 1 over the distance 1 / slope, and so does their slope.
        reach = jnp.where(by_x > 0, 1 / by_x, 0)
        reach = jnp.where(x == 0, reach, jnp.minimum(reach, abs(x)))
        wanted = reach * (1.5e-3 if x.dtype == jnp.float64 else 0.05)
        return jnp.where(offset == 0, (x + wanted) - x, step), found

    step, (odds, *each) = jax.lax.scan(visit, jnp.zeros_like(x), jnp.asarray(_OFFSETS, x.dtype))
    here = jax.tree.map(lambda y: y[0], each)
    weights = _DIFFERENCE.astype(x.dtype)
    change = jax.tree.map(lambda y: jnp.tensordot(weights, y, 1, precision="highest"), each)
    value = _log_density(odds[0], here[0])
    moves = jnp.isfinite(value) & (step > 0)
    of_slope = scaled(change, jnp.where(moves, 1 / (step * here[0]), 0))
    of_tails = scaled(here, jnp.where(moves, -jnp.tanh(odds[0] / 2), 0))
    return (value,), tuple(jax.tree.map(jnp.add, of_slope, of_tails))


def _log_density(odds: Array, slope: Array) -> Array:
    value = jnp.log(jnp.maximum(slope, 0)) + jax.nn.log_sigmoid(odds) + jax.nn.log_sigmoid(-odds)
    return jnp.where(jnp.isinf(odds), -jnp.inf, value)
