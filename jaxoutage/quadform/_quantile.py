"""Quantiles by Newton's method on the log of the smaller tail, differentiated implicitly."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxoutage._numerics.lanes import largest, map_blocks, select, total
from jaxoutage.quadform import _contour, _series, _tails
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._roots import positive_root
from jaxoutage.quadform._tails import Method


def quantile(p: Array, form: Form, kind: str, method: Method) -> Array:
    """The x [lanes] at which the tail `kind`, "sf" or "cdf", equals p in [0, 1]."""
    mean_power = total(form.powers)
    # A spread far below the rounding of the mean is a step.
    constant = largest(form.weights) <= jnp.finfo(p.dtype).eps ** 3 * mean_power
    inside = (p > 0) & (p < 1) & ~constant
    root = _root(jnp.where(inside, p, 0.5), form.random_where(inside), kind, method)
    at_top = p == (0 if kind == "sf" else 1)
    end = jnp.where(
        at_top & ~form.is_constant, jnp.inf, jnp.where(constant, mean_power, form.floor)
    )
    return jnp.where(inside, root, end)


def gamma_quantile(mean: Array, variance: Array, score: Array) -> Array:
    """The Wilson–Hilferty approximation to the quantile that has this standard normal score."""
    positive = variance > 0
    spread = jnp.sqrt(jnp.where(positive, variance, 1)) / jnp.where(positive, 3 * mean, jnp.inf)
    return mean * jnp.maximum(1 + spread * (score - spread), 0.05) ** 3


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _root(p: Array, form: Form, kind: str, method: Method) -> Array:
    return map_blocks(partial(_search, kind, method), p, form, width=_contour.WIDTH)


@_root.defjvp
def _root_jvp(kind: str, method: Method, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (p, form), (dp, dform) = primals, tangents
    x = _root(p, form, kind, method)
    # A root that rounds to the floor moves with it.
    inside, safe_x, safe_form = _tails.interior(x, form)
    inside |= jnp.isnan(x)

    def log_tail(x: Array, form: Form) -> Array:
        return _tails.log_value(x, form, kind, method)

    value, pullback = jax.vjp(log_tail, jnp.where(inside, x, safe_x), safe_form)
    by_x, by_form = pullback(jnp.ones_like(value))
    moved = total(by_form.weights * dform.weights + by_form.powers * dform.powers)
    floor_moved = total(jnp.where(form.weights == 0, dform.powers, 0))
    return x, jnp.where(inside, (dp / p - moved) / (by_x + 0 * x), floor_moved)


def _search(kind: str, method: Method, p: Array, form: Form) -> Array:
    # Searching above the floor, in units of the mean, keeps every digit of a small quantile.
    powers = jnp.where(form.weights == 0, 0, form.powers)
    mean = total(form.weights + powers)
    unit = Form(form.weights / mean, powers / mean)
    upper = (p <= 0.5) == (kind == "sf")
    smaller = jnp.minimum(p, 1 - p)
    target = jnp.log(smaller)
    # Newton's method squares the miss, so the step after a miss this small is the last.
    tolerance = 3e-3 if method.searching else 1e-6 if p.dtype == jnp.float64 else 1e-3

    def newton(x: Array) -> tuple[Array, Array, Array]:
        log_tail, log_density = _tail_and_density(x, unit, upper, method)
        miss = log_tail - target
        step = miss * jnp.exp(log_tail - log_density)
        # The upper tail is nearly exponential in x, and the lower nearly a power of it.
        proposal = jnp.where(upper, x + step, x * jnp.exp(-step / x))
        return proposal, (miss < 0) == upper, abs(miss) <= tolerance

    variance = total(unit.weights * (unit.weights + 2 * unit.powers))
    start = gamma_quantile(jnp.ones_like(p), variance, jnp.where(upper, -1, 1) * ndtri(smaller))
    # Chernoff's bound at s = 1 / (2 max w) caps the root; the largest term alone gives it a floor.
    top = largest(unit.weights)
    high = 2 * (2 - top * jnp.where(upper, target, 0))
    low = top * jnp.where(upper, 0.5, smaller) / 2
    x = positive_root(newton, start, low, high)
    if method.name == "series":
        series = _series.residue_sum(x, unit, method.terms, density=False)
        log_tail, error = _log_of_side(series, upper)
        x = jnp.where(
            (error <= method.tolerance) & (abs(log_tail - target) <= tolerance), x, jnp.nan
        )
    return form.floor + mean * x


def _log_of_side(tail: _series.Sum, upper: Array) -> tuple[Array, Array]:
    return select(upper, _tails.log_of_sum(tail, "sf"), _tails.log_of_sum(tail, "cdf"))


def _tail_and_density(x: Array, form: Form, upper: Array, method: Method) -> tuple[Array, Array]:
    """The log of the upper or lower tail, and of the density."""

    def by_contour() -> tuple[Array, Array]:
        logs = _contour.evaluate(x, form, method.rule)
        return jnp.where(upper, logs.sf, logs.cdf), logs.pdf

    def from_sums(tail: _series.Sum, density: _series.Sum) -> tuple[Array, Array, Array]:
        value, error = _log_of_side(tail, upper)
        return value, _tails.log_of_sum(density, "pdf")[0], error

    if method.name == "series":
        sums = (_series.residue_sum(x, form, method.terms, density) for density in (False, True))
        return from_sums(*sums)[:2]
    if method.name == "contour" or method.searching:
        return by_contour()

    def by_series() -> tuple[Array, Array, Array]:
        return from_sums(*(_series.one_pole_sum(x, form, method.terms, d) for d in (False, True)))

    # Each lane makes its own choice, so that not even its rounding depends on the others.
    one_pole = _series.has_one_pole(form)
    tail, density, error = lax.cond(one_pole.any(), by_series, lambda: (x, x, x))
    certified, logs = one_pole & (error <= method.tolerance), (tail, density)
    return select(certified, logs, lax.cond(certified.all(), lambda: logs, by_contour))
