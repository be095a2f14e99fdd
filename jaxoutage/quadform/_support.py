"""The thresholds that need no numerical method: outside the support, or beyond the floats."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import largest, total
from jaxoutage.quadform._form import Form, Logs


class Support(NamedTuple):
    """A threshold x, sorted by whether it needs a numerical method."""

    inside: Array  # the lanes that do
    x: Array  # The arguments for that method. They are harmless in the other lanes.
    form: Form
    outside: Logs  # the answers in the other lanes

    @classmethod
    def of(cls, x: Array, form: Form) -> "Support":
        form = resolvable(form)
        excess = x - form.constant
        # On x's side of the constant: how far x passes the mean powers, and the largest weight.
        side = jnp.where(excess < 0, -1, 1)
        beyond = excess * side - total(jnp.maximum(form.random_part.powers * side, 0))
        reach = largest(form.weights * side)
        inside = (reach > 0) & (beyond / _far(x) < reach)
        inside &= (excess != 0) | ((largest(form.weights) > 0) & (largest(-form.weights) > 0))

        # This far out, a log tail is −x / w to the last digit.
        is_far = (reach > 0) & (beyond / _far(x) >= reach) & (beyond / reach < jnp.inf)
        far = -_quotient(jnp.where(is_far, beyond, 1), jnp.where(is_far, reach, 1))
        outside = _outside(jnp.where(is_far, far, -jnp.inf), *lax.stop_gradient((excess, form)))
        return cls(inside, jnp.where(inside, x, 1), form.random_where(inside), outside)


def resolvable(form: Form) -> Form:
    """The form, with a term made constant if its noncentrality b / w would overflow."""
    lost = abs(form.powers) / _far(form.powers) > abs(form.weights)
    return form._replace(weights=form.weights - lax.stop_gradient(jnp.where(lost, form.weights, 0)))


def _outside(smaller: Array, excess: Array, form: Form) -> Logs:
    """The three logs, from that of the smaller tail. `excess` is x less the constant terms."""
    below = (excess < 0) | ((excess == 0) & (largest(form.weights) > 0))
    # With one random term, the density starts from e^(−b / w) / |w|. With more it starts from 0.
    count, weight = total((form.weights != 0).astype(excess.dtype)), largest(abs(form.weights))
    start = -abs(total(form.random_part.powers)) / weight - jnp.log(weight)
    at_start = jnp.where(count == 0, jnp.inf, jnp.where(count == 1, start, -jnp.inf))
    density = jnp.where(excess == 0, at_start, smaller)
    return Logs(jnp.where(below, 0, smaller), jnp.where(below, smaller, 0), density)


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    """a / b, with a slope that cannot overflow. The slope of e^(−a / b) is then 0, and not NaN."""
    return a / b


@_quotient.defjvp
def _quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, inverse = primals[0] / primals[1], 1 / primals[1]
    slope = jnp.minimum(value * inverse, jnp.finfo(value.dtype).max)
    return value, tangents[0] * inverse - tangents[1] * slope


def _far(like: Array) -> float:
    """The ratio to a weight beyond which the contour's arithmetic could overflow."""
    return float(jnp.finfo(like.dtype).max) / 2**12
