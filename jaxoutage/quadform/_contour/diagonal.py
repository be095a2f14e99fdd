"""The contour integral for a `Form`, and its derivatives.

Here x lies inside the support, and the value of the form's constant terms is already out of it.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.floats import power_of_two
from jaxoutage._numerics.lanes import apart, stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage.quadform._contour.integrand import Integrand
from jaxoutage.quadform._contour.path import SADDLE_TOLERANCE, Contour, Node
from jaxoutage.quadform._contour.rules import Rule
from jaxoutage.quadform._contour.saddle import ScaledForm, find_saddle
from jaxoutage.quadform._form import Form, Logs


def evaluate(rule: Rule, x: Array, form: Form) -> Logs:
    """The logs of both tails and of the density."""
    contour = _place(rule, x, form)[0]
    sums = contour.total(lambda n: Pair(n.value.im_over(n.s), n.value.im).packed(), rule)
    return contour.logs(sums)


def with_partials(kind: str, rule: Rule, x: Array, form: Form) -> tuple[Array, Array, Form]:
    """The log of `kind`, and its derivatives in x and in each weight and mean power.

    Under the integral, with r = 1 / (1 − w s), the derivative in x is a factor −s, that in b is
    s r, and that in w is s r + b s² r². For the kind "quantile", the last two are returned over
    the first, as the implicit function theorem needs them: each alone may overflow.
    """
    contour, scaled, distance = _place(rule, x, form)

    def visit(node: Node) -> tuple[Array, Array]:
        value = stored(node.value)
        plain = value.im if kind == "pdf" else value.im_over(node.s)
        value = value * node.s if kind == "pdf" else value
        q = (node.z * contour.integrand.weights[:, None]).resolvent()
        once = value * q
        return Pair(plain, value.im).packed(), Pair(once.im, (once * q).im_times(node.s)).packed()

    whole, each = contour.total(visit, rule)
    value, factor = contour.value_and_factor(kind, whole.real)
    factor *= jnp.where(scaled.upper, 1, -1)
    terms = scaled.tilted(distance)
    inverse, own = 1 / terms.gaps, power_of_two(-scaled.own_scales)
    by_x = -factor * whole.imag / (scaled.top + distance) * power_of_two(-scaled.scale)
    once, twice = each.real, each.imag * (scaled.powers * inverse)
    if kind == "quantile":
        scale = -terms.r / whole.imag
        return stored((value, by_x, Form((once + twice) * scale, once * scale)))
    by_power, by_weight = (factor * part * inverse * own for part in (once, once + twice))

    def usable(partial: Array) -> Array:
        # Where the value itself underflows, an infinite slope of its log would make its slope NaN.
        limits = jnp.finfo(x.dtype)
        most = jnp.where(value < math.log(limits.tiny), limits.max, jnp.inf)
        return jnp.clip(partial, -most, most)

    return stored((value, usable(by_x), Form(usable(by_weight), usable(by_power))))


@partial(jax.jit, static_argnums=0)
def _place(rule: Rule, x: Array, form: Form) -> tuple[Contour, ScaledForm, Array]:
    """The contour through the saddle. The integral does not depend on it, so it is held fixed."""
    scaled = ScaledForm.of(*apart((x, form)))
    distance = find_saddle(scaled, with_pole=True, tolerance=SADDLE_TOLERANCE)
    terms = scaled.tilted(distance)
    balance = lax.stop_gradient(terms.balance(pole=1)[0])
    width = lax.rsqrt(balance.curvature) * jnp.where(balance.is_within(1, 256), 1, jnp.nan)
    # If no float c is close enough to the saddle point, change x by a rounding error so that the c
    # we have is its exact saddle point.
    exact = lax.stop_gradient(terms.unit - total(terms.weights))
    drift = terms.drift
    drift = jnp.where(balance.is_resolved, drift, exact + (drift - lax.stop_gradient(drift)))
    signed = jnp.where(scaled.upper, width, -width)
    contour = Contour(
        Integrand(terms.weights * signed, terms.powers * signed, drift * signed),
        width=terms.unit * signed,
        upper=scaled.upper,
        exponent=scaled.exponent(distance),
        log_tilt=-jnp.log(scaled.top + distance) - scaled.scale * math.log(2),
    )
    return contour.bent(rule), scaled, distance
