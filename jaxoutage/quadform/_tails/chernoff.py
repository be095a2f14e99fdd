"""The Chernoff bound on the upper tail."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage.quadform._contour.saddle import Scaled, find_saddle
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._support import interior, outside


def log_chernoff(x: Array, form: Form) -> Array:
    """The minimum over s ≥ 0 of log E e^(s (Q − x)), which is 0 up to the mean."""
    above = (x - form.constant) > Form(form.weights, form.random_powers).mean
    inside = interior(x, form)[0]
    beyond = inside & above
    safe_x = jnp.where(beyond, x - lax.stop_gradient(form.constant), 2 * len(form.weights))
    scaled = Scaled.of(safe_x, form.random_where(beyond))
    tolerance = float(64 * jnp.finfo(x.dtype).eps)
    # Within rounding of the mean, the two ways of summing it may disagree.
    beyond &= scaled.upper & (
        scaled.x > Form(scaled.weights / scaled.shrink, scaled.common_powers).mean
    )
    distance = find_saddle(scaled, with_pole=False, tolerance=tolerance)
    distance = jnp.where(beyond, distance, 1)
    balance, _ = scaled.tilted(distance).balance(pole=0)
    # s takes no gradient. One more Newton step, of zero length, supplies the second derivative.
    slope = balance.rising - balance.falling
    slope -= lax.stop_gradient(slope)
    bound = jnp.minimum(scaled.exponent(distance) - slope**2 / (2 * balance.curvature), 0)
    at_ends = jnp.where(inside, 0, outside(x, form).sf)
    return jnp.where(beyond, bound, at_ends)
