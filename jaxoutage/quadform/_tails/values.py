"""The tails and the density of a `Form` at any threshold, by the method asked for."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import lanewise, update_where
from jaxoutage._runtime import own_settings
from jaxoutage.quadform._contour import diagonal
from jaxoutage.quadform._contour.blocks import block_width, in_blocks
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._series import residues
from jaxoutage.quadform._support import Support
from jaxoutage.quadform._tails.method import Method


def log_value(x: Array, form: Form, kind: str, method: Method) -> Array:
    """The log of `kind`, "sf", "cdf" or "pdf", for x [lanes] and a valid form [n, lanes]."""
    inside, x, form, outside = Support.of(x, form)
    if method.name == "series":
        value = in_blocks(partial(_by_series, kind, method), len(form.weights) ** 2)(x, form)
    else:
        value = _differentiated(kind, method, x - lax.stop_gradient(form.constant), form)
    return jnp.where(inside, value, getattr(outside, kind))


def _by_series(kind: str, method: Method, x: Array, form: Form) -> Array:
    """By the residues on x's side. Where they are not trusted, value and derivative are NaN."""
    # An indefinite form is mirrored where need be, so that those are at the positive poles.
    right = x >= form.constant if method.indefinite else True
    side = jnp.where(right, 1, -1)
    series = residues.residue_sum(x * side, form.times(side), method.terms, kind == "pdf")
    if kind == "pdf" or not method.indefinite:
        value, error = series.log_of(kind)
    else:
        value, error = series.log_of_tail(upper=right == (kind == "sf"))
    return value * jnp.where(error <= method.tolerance, 1, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiated(kind: str, method: Method, x: Array, form: Form) -> Array:
    """`_value`, whose derivatives always come from the contour. x is less the constant terms."""
    return lanewise(partial(_value, kind, method))(x, form.random_part)


@_differentiated.defjvp
@own_settings()
def _differentiated_jvp(kind: str, method: Method, primals: tuple, tangents: tuple) -> tuple:
    partials = in_blocks(
        partial(diagonal.with_partials, kind, method.rule), len(primals[1].weights)
    )
    value, by_x, by_form = partials(*primals)
    return value, by_x * tangents[0] + by_form.dot(tangents[1])


def _value(kind: str, method: Method, x: Array, form: Form) -> Array:
    """The series of one pole in the lanes where it is accurate enough, and the contour in the rest.

    With several poles the series costs more than the contour, so it is never tried.
    """

    def by_contour(x: Array, form: Form) -> Array:
        return getattr(diagonal.evaluate(method.rule, x, form), kind)

    if not method.tries_series(form):
        return in_blocks(by_contour, len(form.weights))(x, form)
    one_pole = residues.has_one_pole(form)

    def by_series() -> tuple[Array, Array]:
        series = residues.one_pole_sums(x, form, method.terms, Method().terms)[kind == "pdf"]
        value, error = series.log_of(kind)
        if kind == "sf":  # Near 0, log sf is about −cdf, which needs a small relative error too.
            error /= jnp.minimum(-100 * value, 1)
        return value, one_pole & (abs(error) <= method.tolerance)

    value, trusted = lax.cond(one_pole.any(), by_series, lambda: (jnp.zeros_like(x), one_pole))
    width = block_width(len(form.weights))
    return update_where(~trusted, lambda _, args: by_contour(*args), value, (x, form), width)
