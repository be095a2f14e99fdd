"""The tails of a `Ratio` and its Chernoff bound, at any threshold. The lanes are one flat axis."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import stored
from jaxoutage._numerics.smoothness import with_given_partials
from jaxoutage.quadform._contour.blocks import in_blocks
from jaxoutage.quadform._contour.rules import rule_for
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.matrix import signed_form
from jaxoutage.quadform._ratio import contour
from jaxoutage.quadform._ratio.factors import decompose
from jaxoutage.quadform._ratio.model import Ratio, is_first, signs_in_form
from jaxoutage.quadform._tails.method import Method
from jaxoutage.quadform._tails.values import log_value


def log_ratio_tail(
    x: Array, ratio: Ratio, kind: str, method: Method, *, strict: bool = False
) -> Array:
    """The log of `kind` at x.

    Args:
        kind: "cdf" is Pr{R ≤ x}, and "sf" is Pr{R > x}. "chernoff" is Chernoff's bound on "cdf".
            "pdf" is the density at 0 of the form Z, of which only the derivatives have a meaning.
        strict: make "cdf" Pr{R < x}, which differs only where R is the constant x.
    """
    return differentiated(_tail, (kind, method, strict), x, ratio)[0]


def differentiated(function: Callable[..., Any], static: tuple, point: Any, ratio: Ratio) -> Any:
    """The results of `function(*static, slopes, point, ratio)`, with exact first derivatives.

    `function` returns its results, and if `slopes` the partial derivatives of the first of them.
    """

    def evaluate(moving: Any, point: Any, ratio: Ratio) -> Any:
        return _in_blocks(function, (*static, moving is not None), point, ratio)

    return with_given_partials(evaluate, point, ratio)


def by_series(x: Array, ratio: Ratio, upper: Any, method: Method, by_contour: Array) -> Array:
    """A log tail by the residue series, or NaN unless it agrees with `by_contour`.

    The residues need the eigenvalues of Z itself, and the series cannot bound their rounding.
    """
    gains = jnp.where(is_first(ratio.mean), lax.rsqrt(x), 1)
    cov = jnp.moveaxis(ratio.cov * gains * gains[:, None], -1, 0)
    signs = jnp.diag(signs_in_form(gains)[:, 0])
    own = signed_form((ratio.mean * gains).T, cov, signs + jnp.zeros_like(cov))
    form = Form(*map(jnp.concatenate, zip(own, ratio.rest, strict=True)))
    value = log_value(jnp.zeros_like(x), form, "sf", method._replace(indefinite=True))
    value = jnp.where(upper, jnp.log(-jnp.expm1(value)), value)
    return jnp.where(abs(value - by_contour) <= method.tolerance, value, jnp.nan)


@partial(jax.jit, static_argnums=(0, 1))
def _in_blocks(function: Callable[..., Any], static: tuple, point: Any, ratio: Ratio) -> Any:
    terms = len(ratio.rest.weights) + len(ratio.mean) * (len(ratio.mean) + 4)
    return in_blocks(partial(function, *static), terms)(point, ratio)


def _tail(kind: str, method: Method, strict: bool, slopes: bool, x: Array, ratio: Ratio) -> Any:
    parts, limits, rule = decompose(ratio), jnp.finfo(x.dtype), rule_for(True, method.searching)
    inside, is_above = stored(parts.is_inside(x)), parts.relative(x) > 1
    if kind == "chernoff":  # the bound is 1 from the ratio of the means up
        is_above = stored(parts.relative(x) >= 1 - 8 * limits.eps)
        inside &= ~is_above
    arguments = parts.harmless_threshold(jnp.where(inside, x, 0)), parts.harmless_factors
    if kind == "chernoff":
        value, by_x, partials = contour.chernoff(*arguments)
    else:
        placed = contour.place(rule, *arguments, jnp.zeros_like(x))
        if slopes or kind == "pdf":
            value, by_x, partials = contour.slopes(kind, rule, placed)
        else:
            value = getattr(contour.evaluate(rule, placed)[0], kind)
    if method.name == "series":
        value = by_series(jnp.where(inside, x, 1), ratio, kind == "sf", method, value)

    at_step = x > parts.typical if strict else x >= parts.typical
    is_above = jnp.where(parts.is_constant, at_step, is_above)
    is_certain = (is_above != (kind == "sf")) & (kind != "pdf")
    found = jnp.where(inside, value, jnp.where(is_certain, 0, -jnp.inf))
    found = jnp.where(jnp.isnan(x) | jnp.isnan(parts.typical), jnp.nan, found)
    if not slopes:
        return (found,), None

    def usable(slope: Array) -> Array:
        # Where either tail underflows, an overflow on the way to a slope must not make it NaN.
        underflows = (value < math.log(limits.tiny)) | (value == 0)
        return jnp.where(inside & ~(underflows & jnp.isnan(slope)), slope, 0)

    return (found,), (usable(by_x / x), parts.in_own_units(jax.tree.map(usable, partials)))
