"""The classical Laguerre and power series, which Park, Sung, Kim and Poor compare theirs with.

Both write the Laplace transform of the density as a known factor times

    Π exp(g u / (1 − a u)) / (1 − a u) = Σ c[k] u^k,

for some function u of s, and invert it term by term.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln

from jaxoutage._numerics.lanes import total
from jaxoutage._numerics.smoothness import without_derivative
from jaxoutage.quadform._form import Form


def laguerre(x: Array, form: Form, beta: Array, terms: int) -> Array:
    """The Laguerre series for Pr{Q ≤ x}, or NaN unless `beta` is positive and finite."""
    valid = (beta > 0) & (beta < jnp.inf)
    series = partial(_laguerre_sum, scale=jnp.where(valid, 2 * beta, 1), terms=terms)
    return jnp.where(valid, _cdf(series, x, form), jnp.nan)


def power_series(x: Array, form: Form, terms: int) -> Array:
    """The Taylor series of Pr{Q ≤ x} at the start of the support."""
    return _cdf(partial(_power_sum, terms=terms), x, form)


def _cdf(series: Callable[[Array, Form], Array], x: Array, form: Form) -> Array:
    """`series` of the random terms inside the support, and the exact 0 or 1 elsewhere."""
    known = form.weights == 0
    # A constant term moves into the threshold. That loses the derivative in its zero weight, which
    # we make NaN so that it cannot pass for 0.
    lost = total(without_derivative(jnp.zeros_like(form.weights), form.weights, known))
    excess = x - form.constant + lost
    inside = (excess > 0) & (x < jnp.inf) & ~form.is_constant
    random = form.random_part.random_where(inside)
    certain = jnp.where(form.is_constant, excess >= 0, excess > 0)
    return jnp.where(inside, series(jnp.where(inside, excess, 1), random), certain)


def _laguerre_sum(x: Array, form: Form, scale: Array, terms: int) -> Array:
    """Here u = scale·s / (1 + scale·s), and u^(j + 1) inverts to a Laguerre polynomial L_j⁽ⁿ⁾."""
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
    """Here u = 1 / (s min w), and u^p inverts to (x / min w)^p / p!."""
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
