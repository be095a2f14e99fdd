"""The Chernoff bound on the upper tail."""

import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics.lanes import total
from jaxoutage.quadform import _tails
from jaxoutage.quadform._form import Form, Scaled
from jaxoutage.quadform._saddle import find_saddle


def log_chernoff(x: Array, form: Form) -> Array:
    """The minimum over s ≥ 0 of C(s) − s x, which is 0 up to the mean. Arrays are batch-last."""
    mean = total(form.weights + form.powers)
    beyond = _tails.interior(x, form)[0] & (x > mean)
    count = form.weights.shape[0]
    scaled = Scaled.of(jnp.where(beyond, x, 2 * count), form.random_where(beyond))
    eps = jnp.finfo(x.dtype).eps
    tilt = find_saddle(scaled, with_pole=False, tolerance=float(64 * eps))
    terms = scaled.tilted(tilt)
    # s takes no gradient. One more Newton step, of zero length, supplies the second derivative.
    correction = terms.slope**2 / (2 * terms.curvature)
    bound = jnp.minimum(scaled.exponent(tilt) - correction, 0)
    impossible = jnp.where(form.is_constant, x >= mean, x > mean)
    return jnp.where(beyond, bound, jnp.where(impossible, -jnp.inf, 0))
