"""Where a form needs no numerical method: outside its support, and beyond the number format."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import largest, total
from jaxoutage.quadform._contour.path import Logs
from jaxoutage.quadform._form import Form


def interior(x: Array, form: Form) -> tuple[Array, Array, Form]:
    """Which lanes need a numerical method, and arguments that are harmless in the rest."""
    form = resolvable(form)
    excess, beyond, reach = _towards(x, form)
    inside = (reach > 0) & (beyond / _far(x) < reach)
    inside &= (excess != 0) | ((largest(form.weights) > 0) & (largest(-form.weights) > 0))
    return inside, jnp.where(inside, x, 1), form.random_where(inside)


def outside(x: Array, form: Form) -> Logs:
    """The values in the lanes that `interior` leaves out."""
    form = resolvable(form)
    excess, beyond, reach = _towards(x, form)
    # This far out, a log tail is −x / w to the last digit.
    is_far = (reach > 0) & (beyond / _far(x) >= reach) & (beyond / reach < jnp.inf)
    far = -_quotient(jnp.where(is_far, beyond, 1), jnp.where(is_far, reach, 1))
    far = jnp.where(is_far, far, -jnp.inf)

    excess, form = lax.stop_gradient((excess, form))
    below = (excess < 0) | ((excess == 0) & (largest(form.weights) > 0))
    # With one random term the density starts from e^−λ / |w|; with more it starts from 0.
    count, weight = total((form.weights != 0).astype(x.dtype)), largest(abs(form.weights))
    start = -abs(total(form.random_powers)) / weight - jnp.log(weight)
    at_start = jnp.where(count == 0, jnp.inf, jnp.where(count == 1, start, -jnp.inf))
    return Logs(
        sf=jnp.where(below, 0, far),
        cdf=jnp.where(below, far, 0),
        pdf=jnp.where(excess == 0, at_start, far),
    )


def resolvable(form: Form) -> Form:
    """A term whose noncentrality is beyond the number format is a constant."""
    lost = abs(form.powers) / _far(form.powers) > abs(form.weights)
    return form._replace(weights=form.weights - lax.stop_gradient(jnp.where(lost, form.weights, 0)))


def _towards(x: Array, form: Form) -> tuple[Array, Array, Array]:
    """x less the constant terms; on that side, how far it passes the mean powers, and max |w|."""
    excess = x - form.constant
    side = jnp.where(excess < 0, -1, 1)
    beyond = excess * side - total(jnp.maximum(form.random_powers * side, 0))
    return excess, beyond, largest(form.weights * side)


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    """a / b. Its slope stays finite, so that the tail's own is 0 and not NaN."""
    return a / b


@_quotient.defjvp
def _quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, inverse = primals[0] / primals[1], 1 / primals[1]
    slope = jnp.minimum(value * inverse, jnp.finfo(value.dtype).max)
    return value, tangents[0] * inverse - tangents[1] * slope


def _far(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) / 2**12
