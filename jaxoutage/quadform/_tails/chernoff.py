"""Chernoff's bound on the upper tail of a `Form`: Pr{Q > x} ≤ E e^(s (Q − x)) for any s ≥ 0."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage.quadform._contour.saddle import ScaledForm, find_saddle
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._support import Support


def log_chernoff(x: Array, form: Form) -> Array:
    """The log of the bound at its best s. Up to the mean that is s = 0, and the log is 0."""
    support = Support.of(x, form)
    beyond = support.inside & (x - form.constant > form.random_part.mean)
    safe_x = jnp.where(beyond, x - lax.stop_gradient(form.constant), 2 * len(form.weights))
    scaled = ScaledForm.of(safe_x, form.random_where(beyond))
    # Within rounding of the mean, the scaled form may disagree about which side x is on.
    beyond &= scaled.upper & (scaled.x > scaled.in_common_scale.mean)
    distance = find_saddle(scaled, with_pole=False, tolerance=float(64 * jnp.finfo(x.dtype).eps))
    distance = jnp.where(beyond, distance, 1)
    balance, _ = scaled.tilted(distance).balance(pole=0)
    # The bound is a minimum over s, so its first derivative can hold s fixed. Its second derivative
    # cannot. One more Newton step, whose length is 0, adds the missing part.
    slope = balance.rising - balance.falling
    slope -= lax.stop_gradient(slope)
    bound = jnp.minimum(scaled.exponent(distance) - slope**2 / (2 * balance.curvature), 0)
    return jnp.where(beyond, bound, jnp.where(support.inside, 0, support.outside.sf))
