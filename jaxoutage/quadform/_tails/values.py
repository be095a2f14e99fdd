"""Tails and density at any threshold, by the method asked for. Arrays are batch-last."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import select, update_where
from jaxoutage.quadform._contour import diagonal as _diagonal
from jaxoutage.quadform._contour.path import block_width, differentiated, in_blocks
from jaxoutage.quadform._contour.rules import Rule, rule_for
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._series import residues as _series
from jaxoutage.quadform._support import interior, outside


class Method(NamedTuple):
    """How to sum the residues. It is static under `jit`."""

    name: str = "auto"
    terms: int = 40
    searching: bool = False  # fewer nodes, for comparing candidates and never for reporting
    indefinite: bool = False  # whether weights may be negative

    @classmethod
    def checked(cls, name: Any, terms: Any, indefinite: Any = False) -> "Method":
        checks.require_choice("method", name, ("auto", "series", "contour"))
        return cls(
            name, checks.as_count("terms", terms), False, checks.as_flag("indefinite", indefinite)
        )

    @property
    def rule(self) -> Rule:
        return rule_for(self.indefinite, self.searching)

    def tries_series(self, form: Form) -> bool:
        """Whether "auto" looks for a single pole. A high order would overflow its series."""
        return self.name == "auto" and not self.indefinite and len(form.weights) <= 128

    @property
    def tolerance(self) -> float:
        """The estimated relative error up to which the series is trusted."""
        double = checks.real_dtype() == jnp.float64
        if self.name == "series":
            return 1e-6 if double else 1e-3
        return 1e-11 if double else 1e-5


def log_value(x: Array, form: Form, kind: str, method: Method) -> Array:
    """The log of `kind`, "sf", "cdf" or "pdf", for x [lanes] and a valid form [n, lanes]."""
    inside, safe_x, safe_form = interior(x, form)
    if method.name == "series":
        series = partial(series_log_value, kind=kind, method=method)
        value = in_blocks(series, len(form.weights) ** 2)(safe_x, safe_form)
    else:
        partials = in_blocks(partial(_diagonal.with_partials, kind, method.rule), len(form.weights))
        excess = safe_x - lax.stop_gradient(safe_form.constant)
        value = differentiated(partial(_value, kind, method), partials, excess, safe_form)
    return jnp.where(inside, value, getattr(outside(x, form), kind))


def series_log_value(x: Array, form: Form, kind: str, method: Method) -> Array:
    """By the residues on x's side alone: NaN where not certified, in value and in derivative."""
    if not method.indefinite:
        value, error = log_of_sum(_series.residue_sum(x, form, method.terms, kind == "pdf"), kind)
        return value * jnp.where(error <= method.tolerance, 1, jnp.nan)
    right = x >= form.constant
    side = jnp.where(right, 1, -1)
    series = _series.residue_sum(x * side, form.times(side), method.terms, kind == "pdf")
    if kind == "pdf":
        value, error = log_of_sum(series, kind)
    else:
        value, error = log_of_side(series, right == (kind == "sf"))
    return value * jnp.where(error <= method.tolerance, 1, jnp.nan)


def log_of_side(tail: _series.Sum, upper: Array) -> tuple[Array, Array]:
    """`log_of_sum` for the upper tail in the lanes `upper`, and for the lower in the rest."""
    lower = select(upper, _series.Sum(*jnp.array([0.5, 0, 0])), tail)
    return select(upper, log_of_sum(tail, "sf"), log_of_sum(lower, "cdf"))


def log_of_sum(series: _series.Sum, kind: str) -> tuple[Array, Array]:
    """The log of `kind` from its series (the upper tail's for "cdf"), with the relative error."""
    value = jnp.log(series.value) + series.log_scale
    error = series.error / series.value
    if kind == "cdf":
        error /= jnp.expm1(-value)
        value = jnp.where(value < -1, jnp.log1p(-jnp.exp(value)), jnp.log(-jnp.expm1(value)))
    elif kind == "sf":
        value -= lax.stop_gradient(jnp.maximum(value, 0))  # rounding may pass probability 1
    return value, jnp.where(jnp.isfinite(value) & (error >= 0), error, jnp.inf)


def _value(kind: str, method: Method, x: Array, form: Form) -> Array:
    """The one-pole series in the lanes where it is certified, and the contour in the rest.

    With several poles the series costs more than the contour, so it is never tried.
    """
    form = Form(form.weights, form.random_powers)

    def by_contour(x: Array, form: Form) -> Array:
        return getattr(_diagonal.evaluate(method.rule, x, form), kind)

    if not method.tries_series(form):
        return in_blocks(by_contour, len(form.weights))(x, form)
    one_pole = _series.has_one_pole(form)

    def by_series() -> tuple[Array, Array]:
        series = _series.one_pole_sum(x, form, method.terms, kind == "pdf", Method().terms)
        value, error = log_of_sum(series, kind)
        if kind == "sf":  # a log near 0 is minus the lower tail, and keeps most of its digits too
            error /= jnp.minimum(-100 * value, 1)
        return value, one_pole & (abs(error) <= method.tolerance)

    value, certified = lax.cond(one_pole.any(), by_series, lambda: (jnp.zeros_like(x), one_pole))
    width = block_width(len(form.weights))
    return update_where(~certified, lambda _, args: by_contour(*args), value, (x, form), width)
