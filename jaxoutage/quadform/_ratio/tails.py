"""The tails of a `Ratio`, its quantiles and its Chernoff bound, with all their edge cases.

The lanes are one flat axis. Each function has exact first derivatives, and NaN second ones.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import select, stored
from jaxoutage._numerics.smoothness import with_given_partials
from jaxoutage.quadform._contour.path import in_blocks
from jaxoutage.quadform._contour.rules import Rule, rule_for
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.indefinite import signed_form
from jaxoutage.quadform._ratio import contour
from jaxoutage.quadform._ratio.factors import Decomposed, Factors, decompose
from jaxoutage.quadform._ratio.model import Ratio, is_first
from jaxoutage.quadform._tails.inversion import Level, Reading, invert_tail, slope_in_level
from jaxoutage.quadform._tails.quantile import gamma_quantile
from jaxoutage.quadform._tails.values import Method, log_value


def log_ratio_tail(
    x: Array, ratio: Ratio, kind: str, method: Method, *, strict: bool = False
) -> Array:
    """The log of `kind` at any x.

    Args:
        kind: "cdf" is Pr{R ≤ x}, and "sf" is Pr{R > x}. "chernoff" is Chernoff's bound on "cdf".
            "pdf" is the density at 0 of the form Z, of which only the derivatives have a meaning.
        strict: make "cdf" Pr{R < x}, which differs only where R is the constant x.
    """
    return _run(_tail, (kind, method, strict), x, ratio)[0]


def ratio_quantile(
    p: Level, ratio: Ratio, method: Method, guess: Array | None = None
) -> tuple[Array, Array]:
    """The x at the level p, and whether R is constant. A positive `guess` starts the search."""
    guess = jnp.zeros_like(p.log) if guess is None else lax.stop_gradient(guess)
    return _run(_quantile, (method,), (p, guess), ratio)


def _run(function: Callable[..., Any], static: tuple, point: Any, ratio: Ratio) -> Any:
    def evaluate(moving: Any, point: Any, ratio: Ratio) -> Any:
        return _in_blocks(function, (*static, moving is not None), point, ratio)

    return with_given_partials(evaluate, point, ratio)


@partial(jax.jit, static_argnums=(0, 1))
def _in_blocks(function: Callable[..., Any], static: tuple, point: Any, ratio: Ratio) -> Any:
    terms = len(ratio.rest.weights) + len(ratio.mean) * (len(ratio.mean) + 4)
    return in_blocks(partial(function, *static), terms)(point, ratio)


def _tail(kind: str, method: Method, strict: bool, slopes: bool, x: Array, ratio: Ratio) -> Any:
    parts, limits, rule = decompose(ratio), jnp.finfo(x.dtype), _rule(method)
    inside, relative, factors = _interior(x, parts)
    is_above = parts.relative(x) > 1
    if kind == "chernoff":  # the bound is 1 from the ratio of the means up
        is_above = stored(parts.relative(x) >= 1 - 8 * limits.eps)
        inside &= ~is_above
        relative, factors = jnp.where(inside, relative, 0.5), factors.random_where(inside)
        value, by_x, by_ratio = contour.chernoff(relative, factors)
    elif slopes or kind == "pdf":
        value, by_x, by_ratio = contour.with_partials(kind, rule, relative, factors)
    else:
        value = getattr(contour.evaluate(rule, relative, factors)[0], kind)
    if method.name == "series":
        value = _by_series(jnp.where(inside, x, 1), ratio, kind == "sf", method, value)

    at_step = x > parts.typical if strict else x >= parts.typical
    is_above = jnp.where(parts.is_constant, at_step, is_above)
    is_certain = (is_above != (kind == "sf")) & (kind != "pdf")
    found = jnp.where(inside, value, jnp.where(is_certain, 0, -jnp.inf))
    found = jnp.where(jnp.isnan(x + 0 * (parts.signal + parts.disturbance)), jnp.nan, found)
    if not slopes:
        return (found,), None
    # Where the tail itself underflows, an overflow in the slopes of its log must not make it NaN.
    underflows = value < math.log(limits.tiny)
    partials = jnp.clip(by_x / x, -limits.max, limits.max), parts.in_own_units(by_ratio)
    partials = jax.tree.map(
        lambda y: jnp.where(inside & ~(underflows & jnp.isnan(y)), y, 0), partials
    )
    return (found,), partials


def _quantile(method: Method, slopes: bool, point: tuple[Level, Array], ratio: Ratio) -> Any:
    (p, guess), parts = point, decompose(ratio)
    x = _search(method, p, guess, parts)
    if method.name == "series":
        confirmed = ~jnp.isnan(_by_series(x, ratio, p.upper, method, p.log))
        x = jnp.where(confirmed | parts.is_constant, x, jnp.nan)
    if not slopes:
        return (x, parts.is_constant), None
    # No contour passes at the ceiling itself, so its derivatives are taken just below it.
    eps, room = jnp.finfo(x.dtype).eps, 1 - parts.typical / parts.ceiling
    point_of_slopes = jnp.minimum(x, parts.ceiling * (1 - jnp.maximum(eps**0.5 * room, 8 * eps)))
    inside, relative, factors = _interior(point_of_slopes, parts)
    _, by_x, by_ratio = contour.with_partials("near", _rule(method), relative, factors)
    nearer = jnp.where(
        point_of_slopes < x, (parts.ceiling - x) / (parts.ceiling - point_of_slopes), 1
    )
    by_level = jnp.where(inside, slope_in_level(p, by_x) * x * nearer, 0)
    # A constant is the ratio of the means, which the same formula gives with no tilt at all.
    means, signs = parts.factors.mean.packed(), jnp.where(is_first(ratio.mean), -1, 1)
    identity = jnp.eye(len(signs))[..., None] * signs
    by_ratio = select(inside, by_ratio, Ratio(2 * signs * means.conj(), identity, Form(1.0, 1.0)))  # type: ignore[arg-type]
    moves = inside | (parts.is_constant & (x < jnp.inf))
    scale = jnp.where(moves, -x, jnp.where(jnp.isnan(x), x, 0))
    by_ratio = parts.in_own_units(jax.tree.map(lambda y: _times(y, scale), by_ratio))
    return (x, parts.is_constant), ((Level(by_level, p.upper), 0 * by_level), by_ratio)


def _times(y: Array, scale: Array) -> Array:
    return lax.complex(y.real * scale, y.imag * scale) if jnp.iscomplexobj(y) else y * scale


@partial(jax.jit, static_argnums=0)
def _search(method: Method, p: Level, guess: Array, parts: Decomposed) -> Array:
    """The quantile, also of a constant ratio and at the ends of the support."""
    is_invalid = jnp.isnan(parts.typical) | jnp.isnan(p.log)
    is_known = parts.is_constant | (p.log == -jnp.inf) | is_invalid
    end = jnp.where(parts.is_constant, parts.typical, jnp.where(p.upper, parts.ceiling, 0))
    end = jnp.where(is_invalid, jnp.nan, end)

    def read(x: Array) -> Reading:
        inside, relative, factors = _interior(x, parts)
        logs, slope = contour.evaluate(_rule(method), relative, factors)
        found = jnp.where(p.upper, logs.sf, logs.cdf)
        # Near x, the log of the tail is a + b xᵏ, where k follows from its first two derivatives.
        power = slope + jnp.where(p.upper, 1, -1) * jnp.exp(logs.pdf - found)
        outside = jnp.where((parts.relative(x) > 1) == p.upper, -jnp.inf, 0)
        found = jnp.where(is_known, p.log, jnp.where(inside, found, outside))
        return Reading(found, jnp.where(inside, logs.pdf, -jnp.inf) - jnp.log(x), power)

    p = p._replace(log=jnp.where(is_known, -1, p.log))
    start = jnp.where(guess > 0, guess, parts.typical * _start(p, parts.factors))
    start = jnp.where(start < parts.ceiling, start, (parts.typical + parts.ceiling) / 2)
    bracket = jnp.zeros_like(start), jnp.where(is_known, jnp.inf, 2 * parts.ceiling)
    x = invert_tail(read, p, start, bracket, searching=method.searching, order=3)
    return jnp.where(is_known, end, jnp.minimum(x, parts.ceiling))


def _interior(x: Array, parts: Decomposed) -> tuple[Array, Array, Factors]:
    """Which lanes need the contour, and its arguments, which are harmless in the other lanes."""
    relative, most = parts.relative(x), float(jnp.finfo(x.dtype).max) / 2**24
    # Further out than this, the smaller tail is far below the smallest float.
    inside = (relative > 1 / most) & (relative < most) & (x < parts.ceiling) & ~parts.is_constant
    inside = stored(inside)
    return inside, stored(jnp.where(inside, relative, 0.5)), parts.factors.random_where(inside)


def _start(p: Level, factors: Factors) -> Array:
    """A guess at the quantile over the ratio of the means.

    The numerator's fade and the denominator's rise are added in quadrature, as logarithms.
    """
    (fading, rising, _), score = factors.spreads, p.score
    # A Rician amplitude is nearly normal until it nears 0, where its power has a flat density.
    steady = jnp.sqrt(jnp.maximum(1 - fading, 0))
    diffuse = fading / (1 + steady)
    normal = jnp.maximum(jnp.sqrt(1 - diffuse / 2) + score * jnp.sqrt(diffuse / 2), 0) ** 2
    flat = diffuse * jnp.minimum(jnp.exp(p.log + steady / diffuse), 0.25)
    fade = jnp.log(jnp.maximum(normal, flat))
    rise = jnp.log(gamma_quantile(jnp.ones_like(score), rising, -score))
    return jnp.exp(lax.sign(score) * jnp.hypot(fade, rise))


def _by_series(x: Array, ratio: Ratio, upper: Any, method: Method, by_contour: Array) -> Array:
    """A log tail by the residue series, or NaN unless it agrees with `by_contour`.

    The residues need the eigenvalues of Z itself, and the series cannot bound their rounding.
    """
    gains = jnp.where(is_first(ratio.mean), lax.rsqrt(x), 1)
    cov = jnp.moveaxis(ratio.cov * gains * gains[:, None], -1, 0)
    signs = jnp.diag(jnp.where(is_first(ratio.mean)[:, 0], -1, 1))
    own = signed_form((ratio.mean * gains).T, cov, signs + jnp.zeros_like(cov))
    form = Form(*map(jnp.concatenate, zip(own, ratio.rest, strict=True)))
    value = log_value(jnp.zeros_like(x), form, "sf", method._replace(indefinite=True))
    value = jnp.where(upper, jnp.log(-jnp.expm1(value)), value)
    return jnp.where(abs(value - by_contour) <= method.tolerance, value, jnp.nan)


def _rule(method: Method) -> Rule:
    return rule_for(indefinite=True, searching=method.searching)
