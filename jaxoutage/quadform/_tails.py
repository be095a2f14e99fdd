"""Tails and density at any threshold, by the method asked for. Arrays are batch-last."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import map_blocks, total, update_where
from jaxoutage.quadform import _contour, _series
from jaxoutage.quadform._contour import Logs
from jaxoutage.quadform._form import Form


class Method(NamedTuple):
    """How to sum the residues. It is static under `jit`."""

    name: str = "auto"
    terms: int = 40
    searching: bool = False  # fewer nodes, for comparing candidates and never for reporting

    @classmethod
    def checked(cls, name: Any, terms: Any) -> "Method":
        checks.require_choice("method", name, ("auto", "series", "contour"))
        return cls(name, checks.as_count("terms", terms))

    @property
    def rule(self) -> _contour.Rule:
        return _contour.SEARCH_RULE if self.searching else _contour.exact_rule()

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
        value = map_blocks(series, safe_x, safe_form, width=_contour.WIDTH)
    elif method.name == "contour":
        value = _contour.log_value(safe_x, safe_form, kind, method.rule)
    else:
        value = _auto(safe_x, safe_form, kind, method)
    return jnp.where(inside, value, getattr(outside(x, form), kind))


def interior(x: Array, form: Form) -> tuple[Array, Array, Form]:
    """Which lanes need a numerical method, and arguments that are harmless in the rest."""
    limits, scale = jnp.finfo(x.dtype), total(form.weights)
    # Past these ratios, one of the tails or of the spreads is beyond the number format.
    inside = (x - form.floor > 16 * limits.tiny * scale) & (scale > 0)
    inside &= jnp.maximum(x, total(form.powers)) / scale < limits.max / 1024
    return inside, jnp.where(inside, x, 1), form.random_where(inside)


def series_log_value(x: Array, form: Form, kind: str, method: Method) -> Array:
    """By the series alone: NaN where it is not certified, in value and in derivative."""
    value, error = log_of_sum(_series.residue_sum(x, form, method.terms, kind == "pdf"), kind)
    return value * jnp.where(error <= method.tolerance, 1, jnp.nan)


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


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _auto(x: Array, form: Form, kind: str, method: Method) -> Array:
    """The one-pole series in the lanes where it is certified, and the contour in the rest.

    With several poles the series costs more than the contour, so it is never tried.
    """
    one_pole = _series.has_one_pole(form)

    def by_series() -> tuple[Array, Array]:
        value, error = log_of_sum(_series.one_pole_sum(x, form, method.terms, kind == "pdf"), kind)
        if kind == "sf":  # a log near 0 is minus the lower tail, and keeps most of its digits too
            error /= jnp.minimum(-100 * value, 1)
        return value, one_pole & (abs(error) <= method.tolerance)

    def by_contour(_: Array, args: tuple[Array, Form]) -> Array:
        return getattr(_contour.evaluate(*args, method.rule), kind)

    value, certified = lax.cond(one_pole.any(), by_series, lambda: (jnp.zeros_like(x), one_pole))
    return update_where(~certified, by_contour, value, (x, form), _contour.WIDTH)


@_auto.defjvp
def _auto_jvp(kind: str, method: Method, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _contour.log_value_jvp(kind, method.rule, primals, tangents)


def outside(x: Array, form: Form) -> Logs:
    """The values at and below the floor, at infinity, and of a constant form's step."""
    x, form = lax.stop_gradient((x, form))
    mean_power, weight = total(form.powers), total(form.weights)
    below = (x < mean_power) | ((weight > 0) & (x - form.floor < weight))
    # With one random term the density starts from e^−λ / w; with more it starts from 0.
    single = total((form.weights > 0).astype(x.dtype)) == 1
    start = (form.floor - mean_power) / weight - jnp.log(weight)
    at_start = jnp.where(weight == 0, jnp.inf, jnp.where(single, start, -jnp.inf))
    return Logs(
        sf=jnp.where(below, 0, -jnp.inf),
        cdf=jnp.where(below, -jnp.inf, 0),
        pdf=jnp.where(x == form.floor, at_start, -jnp.inf),
    )
