"""The classical Laguerre and power series, which Park, Sung, Kim and Poor compare theirs with.

Both write the Laplace transform of the density as a known factor times

    Π exp(g u / (1 − a u)) / (1 − a u) = Σ c[k] u^k,

for some function u of s, and invert it term by term.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln
from jax.typing import ArrayLike

from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import total
from jaxoutage._numerics.smoothness import without_derivative
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._public import batches as _batches
from jaxoutage.quadform._public.validation import at_threshold


def laguerre_cdf(
    x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike, terms: int, *, beta: ArrayLike
) -> Array:
    """The Laguerre series for Pr{Q ≤ x}, cut after `terms` terms, right or not.

    This is for comparing series. Nothing checks the sum, which may lie far outside [0, 1]: take
    probabilities from `cdf`. It converges if beta > max(w) / 4, slowly if beta is much larger, and
    rounding ruins it once Σ|m|² is many times beta. The derivative in a zero weight is NaN.

    Args:
        x, weights, mean_powers: as in `sf`.
        terms: how many terms are summed. The first is a gamma distribution of scale 2 beta.
        beta: the paper's β, one positive number in the units of the weights. It scales a χ² with
            two real degrees of freedom for each positive weight, so beta = w / 2 matches weight w.

    Returns:
        The truncated sum, of the broadcast batch shape [...].
    """
    scale = checks.as_real("beta", beta)
    if scale.ndim:
        raise ValueError(f"beta must be one number, but has shape {scale.shape}.")
    checks.require("beta", scale, _is_scale, "positive and finite")
    arguments = at_threshold(x, weights, mean_powers)
    terms = checks.as_count("terms", terms)
    return _batches.run(_laguerre_cdf, arguments, terms / 40, {"beta": scale}, terms=terms)


def power_series_cdf(x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike, terms: int) -> Array:
    """The Taylor series of Pr{Q ≤ x} at the start of the support, cut after `terms` terms.

    This is for comparing series. Nothing checks the sum, which may lie far outside [0, 1] or
    overflow: take probabilities from `cdf`. Its terms alternate and can reach exp(x / min w), so
    rounding ruins it beyond the lower tail, however many are summed. The derivative in a zero
    weight is NaN. The model and shapes are as in `sf`.
    """
    arguments = at_threshold(x, weights, mean_powers)
    terms = checks.as_count("terms", terms)
    return _batches.run(_power_series_cdf, arguments, terms / 40, terms=terms)


def _is_scale(beta: Any) -> Any:
    return (beta > 0) & (beta < jnp.inf)


def _laguerre_cdf(x: Array, form: Form, beta: Array, terms: int) -> Array:
    valid = _is_scale(beta)
    series = partial(_laguerre_sum, scale=jnp.where(valid, 2 * beta, 1), terms=terms)
    return jnp.where(valid, _fitted_cdf(series, x, form), jnp.nan)


def _power_series_cdf(x: Array, form: Form, terms: int) -> Array:
    return _fitted_cdf(partial(_power_sum, terms=terms), x, form)


def _fitted_cdf(series: Callable[[Array, Form], Array], x: Array, form: Form) -> Array:
    """`series` of the random terms inside the support, and the exact 0 or 1 elsewhere."""
    known = form.weights == 0
    # Moving a constant term into the threshold loses its ∂/∂w, which must not pass for 0.
    lost = total(without_derivative(jnp.zeros_like(form.weights), form.weights, known))
    excess = x - form.constant + lost
    inside = (excess > 0) & (x < jnp.inf) & ~form.is_constant
    random = Form(form.weights, jnp.where(known, 0, form.powers)).random_where(inside)
    certain = jnp.where(form.is_constant, excess >= 0, excess > 0)
    return jnp.where(inside, series(jnp.where(inside, excess, 1), random), certain)


def _laguerre_sum(x: Array, form: Form, scale: Array, terms: int) -> Array:
    """With u = scale·s / (1 + scale·s), the inverse of u^(j + 1) holds the polynomial L_j⁽ⁿ⁾."""
    random = form.weights > 0
    order, y = total(random.astype(x.dtype)), x / scale
    a = jnp.where(random, 1 - form.weights / scale, 0)
    coefficients = _coefficients(a, -form.powers / scale, terms)

    def next_degree(last_two: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = last_two  # yⁿ e^−y / n! times L_j(y) / L_j(0)
        following = ((2 * j + 1 + order - y) * current - j * previous) / (j + 1 + order)
        return (current, following), current

    first = jnp.exp(order * jnp.log(y) - y - gammaln(order + 1))
    degrees = jnp.arange(terms - 1, dtype=x.dtype)
    _, basis = lax.scan(next_degree, (jnp.zeros_like(y), first), degrees)
    return gammainc(order, y) + (coefficients[1:] * basis).sum(0)


def _power_sum(x: Array, form: Form, terms: int) -> Array:
    """With u = 1 / (s min w), the inverse of u^p is (x / min w)^p / p!."""
    random = form.weights > 0
    weights = jnp.where(random, form.weights, 1)
    smallest = lax.stop_gradient(jnp.where(random, weights, jnp.inf).min(0))
    ratios, noncentralities = jnp.where(random, smallest / weights, 0), form.powers / weights
    coefficients = _coefficients(-ratios, ratios * noncentralities, terms)
    log_factor = total(jnp.log(jnp.where(random, ratios, 1)) - noncentralities)
    degrees = total(random.astype(x.dtype)) + jnp.arange(terms, dtype=x.dtype)[:, None]
    basis = jnp.exp(log_factor + degrees * jnp.log(x / smallest) - gammaln(degrees + 1))
    return (coefficients * basis).sum(0)


def _coefficients(a: Array, g: Array, terms: int) -> Array:
    """c[k] for k < terms, [terms, lanes], from a and g [n, lanes].

    The logarithmic derivative gives k c[k] = Σ_r (a^r + r g a^(r − 1)) c[k − r], summed over the
    factors too. Two running sums for each factor replace that convolution.
    """

    def step(state: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        coefficient, geometric, ramp = state
        geometric = coefficient + a * geometric
        ramp = geometric + a * ramp
        return (total(a * geometric + g * ramp) / k, geometric, ramp), coefficient

    start: tuple[Array, ...] = (jnp.ones_like(a[0]), jnp.zeros_like(a), jnp.zeros_like(a))
    return lax.scan(step, start, jnp.arange(1, terms + 1, dtype=a.dtype))[1]
