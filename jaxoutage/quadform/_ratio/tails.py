"""The lower tail of a `Ratio`, its quantiles and its Chernoff bound. Lanes are one flat axis."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import select, stored
from jaxoutage.quadform._contour.path import Partials, differentiated, in_blocks
from jaxoutage.quadform._contour.rules import Rule, rule_for
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.indefinite import signed_form
from jaxoutage.quadform._ratio import contour as _ratio_contour
from jaxoutage.quadform._ratio.model import Ratio, is_above_ceiling
from jaxoutage.quadform._tails.inversion import Level, invert_tail, root
from jaxoutage.quadform._tails.quantile import gamma_quantile
from jaxoutage.quadform._tails.values import Method, log_value


def log_ratio_cdf(x: Array, ratio: Ratio, method: Method) -> Array:
    """log Pr{ratio < x}, for a positive and finite x."""
    rule = rule_for(indefinite=True, searching=method.searching)

    def value(x: Array, ratio: Ratio) -> Array:
        found = _ratio_contour.evaluate(rule, x, ratio).sf
        return _by_series(x, ratio, method, found) if method.name == "series" else found

    return _log_tail(value, partial(_ratio_contour.with_partials, "sf", rule), x, ratio, False)


def log_ratio_chernoff(x: Array, ratio: Ratio) -> Array:
    """The Chernoff bound on `log_ratio_cdf`, which is 0 from the ratio of the means up."""
    above, below = ratio.means
    partials = _ratio_contour.chernoff
    useless = stored(above / x <= below * (1 + 16 * jnp.finfo(x.dtype).eps))
    return _log_tail(lambda *args: partials(*args)[0], partials, x, ratio, useless)


def ratio_quantile(p: Level, ratio: Ratio, method: Method) -> Array:
    """The x at the level p, inside the support of a ratio that is not constant."""
    rule = rule_for(indefinite=True, searching=method.searching)
    search = _in_blocks(partial(_search, rule, method), ratio)
    partials = _in_blocks(partial(_ratio_contour.with_partials, "near", rule), ratio)
    return root(search, partials, p, ratio)


def _log_tail(
    value: Callable[..., Array], partials: Partials, x: Array, ratio: Ratio, is_one: Any
) -> Array:
    above, below = ratio.means
    constant, surely = ratio.is_constant, is_above_ceiling(x, ratio)
    # The numerator passes this multiple of its mean with a probability below e^−800.
    surely |= stored(1600 * (above / x) < ratio.rest.constant)
    surely = jnp.where(constant, (above == 0) | (above / x < below), surely | is_one)
    inside = ~(constant | surely)
    safe = jnp.where(inside, x, 0.1 / len(ratio.rest.weights)), ratio.random_where(inside)
    found = differentiated(_in_blocks(value, ratio), _in_blocks(partials, ratio), *safe)
    return jnp.where(inside, found, jnp.where(surely, 0, -jnp.inf))


def _search(rule: Rule, method: Method, p: Level, ratio: Ratio) -> Array:
    start, upper = _start(p, ratio), p.upper

    def logs(x: Array) -> tuple[Array, Array]:
        inside = ~is_above_ceiling(x, ratio)
        found = _ratio_contour.evaluate(rule, jnp.where(inside, x, 1), ratio.random_where(inside))
        outside = jnp.where(upper, -jnp.inf, 0), jnp.full_like(x, -jnp.inf)
        return select(inside, (jnp.where(upper, found.cdf, found.sf), found.pdf), outside)

    # Markov's inequality and the density of |X₀|² put the root well inside these.
    above, below = ratio.means
    bracket = (above / below * jnp.exp(p.log) / 64, jnp.full_like(above, jnp.inf))
    x = invert_tail(logs, p, start, bracket, searching=method.searching, in_logs=~upper)
    if method.name == "series":
        target = jnp.where(upper, jnp.log1p(-jnp.exp(p.log)), p.log)
        x = jnp.where(jnp.isnan(_by_series(x, ratio, method, target)), jnp.nan, x)
    return x


def _by_series(x: Array, ratio: Ratio, method: Method, by_contour: Array) -> Array:
    """The residues need Z's own eigenvalues, whose rounding only the contour can vouch for."""
    gains = jnp.where(ratio.is_numerator, lax.rsqrt(x), 1)
    cov = jnp.moveaxis(ratio.cov * gains * gains[:, None], -1, 0)
    signs = jnp.diag(jnp.where(ratio.is_numerator[:, 0], -1, 1))
    own = signed_form((ratio.mean * gains).T, cov, signs + jnp.zeros_like(cov))
    form = Form(*map(jnp.concatenate, zip(own, ratio.rest, strict=True)))
    value = log_value(jnp.zeros_like(x), form, "sf", method._replace(indefinite=True))
    return jnp.where(abs(value - by_contour) <= method.tolerance, value, jnp.nan)


def _start(p: Level, ratio: Ratio) -> Array:
    """The numerator's fade and the denominator's rise, added in quadrature as logarithms."""
    (above, below), (fading, rising) = ratio.means, ratio.relative_variances
    score = p.score
    # A Rician amplitude is nearly normal until it nears 0, where its power has a flat density.
    steady = jnp.sqrt(jnp.maximum(1 - fading, 0))
    diffuse = fading / (1 + steady)
    normal = jnp.maximum(jnp.sqrt(1 - diffuse / 2) + score * jnp.sqrt(diffuse / 2), 0) ** 2
    flat = diffuse * jnp.minimum(jnp.exp(p.log + steady / diffuse), 0.25)
    fade = jnp.log(jnp.maximum(normal, flat))
    rise = jnp.log(gamma_quantile(jnp.ones_like(score), rising, -score))
    return above / below * jnp.exp(lax.sign(score) * jnp.hypot(fade, rise))


def _in_blocks(function: Callable[..., Any], ratio: Ratio) -> Callable[..., Any]:
    return in_blocks(function, len(ratio.rest.weights) + len(ratio.mean) * (len(ratio.mean) + 4))
