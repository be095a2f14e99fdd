"""The tails and quantiles of a law, on batch-last arrays, computed by `quadform`.

For y ~ CN(mean, cov) and weights a ≥ 0, there are two kinds of law:

    the SINR   |yₖ|² / (Σ_{s ≠ k} aₛ |yₛ|² + noise),
    the power  Σ aₛ |yₛ|² + noise.

The weights go into the amplitudes as √a. The power's noise is always 0: it is only there so that
both laws have a derivative in it, from which `_slopes_in_weights` works.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.checks import is_nonnegative
from jaxoutage._numerics.floats import binary_exponent, power_of_two
from jaxoutage._numerics.lanes import abs2, inner, largest, select, stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage._numerics.smoothness import with_given_partials
from jaxoutage.quadform import _core
from jaxoutage.quadform._core import Method, Ratio

# The series would add to the compiling, and pays only for very many forms with equal weights.
_METHOD = Method("contour")


class Terms(NamedTuple):
    """The parameters of a law."""

    mean: Any  # [S, lanes]
    cov: Any  # [S, S, lanes]
    weights: Any  # [S, lanes]
    noise: Any  # [lanes]
    signal: Any  # the number k of the wanted stream, [lanes], or None for a power


def evaluate(kind: str, point: Any, terms: Terms, log: Array) -> Array:
    """The tail "cdf" or "sf" at a threshold, its log if `log`, or the "quantile" at a `Level`.

    The arguments are batch-first, as the dispatch passes them. Invalid elements give NaN.
    """
    terms = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), terms)
    (value,) = with_given_partials(partial(_with_partials, kind), point, terms)
    if kind == "quantile":
        return value
    # The exponential never sees NaN, which would reach gradients that the elements share.
    is_plain = ~log & ~jnp.isnan(value)
    return jnp.where(is_plain, jnp.exp(jnp.where(is_plain, value, 0)), value)


def _with_partials(kind: str, moving: Any, point: Any, terms: Terms) -> Any:
    return _value_and_partials(kind, moving and moving[1].weights, point, terms)


@partial(jax.jit, static_argnums=(0, 1))
def _value_and_partials(kind: str, in_weights: bool | None, point: Any, terms: Terms) -> Any:
    """`in_weights` tells if the weights are differentiated too. It is None if nothing is."""
    if in_weights is None:
        return (_value(kind, point, terms),), None
    # Each lane has one result, so a cotangent of ones gives every lane's own partial derivatives.
    value, pullback = jax.vjp(partial(_value, kind), point, terms)
    by_point, by_terms = pullback(jnp.ones_like(value))
    by_weights = jnp.full_like(terms.weights, jnp.nan)
    if in_weights:
        by_weights = _slopes_in_weights(value if kind == "quantile" else point, terms, by_terms)
    by_point = by_point._replace(upper=point.upper) if kind == "quantile" else by_point
    return (value,), (by_point, by_terms._replace(weights=by_weights, signal=terms.signal))


def _value(kind: str, point: Any, terms: Terms) -> Array:
    """The log of the tail `kind` or the quantile. The kind "pdf" is as in `log_ratio_tail`."""
    number = point.log if kind == "quantile" else point
    valid, terms = _screened(number, terms)
    number = jnp.where(valid, number, -1)
    point = point._replace(log=number) if kind == "quantile" else number

    weights = jnp.where(_is_weighted(terms), terms.weights, 1)
    gains = jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)
    # Amplitudes near 1 keep every later product within float32, whatever the user's units.
    size = jnp.maximum(largest(weights * _mean_powers(terms)), terms.noise)
    unit = power_of_two(-jnp.floor(binary_exponent(jnp.where(size > 0, size, 1)) / 2))
    gains, unit = stored((gains * unit, unit))
    mean = (Pair.of(terms.mean) * gains).packed()
    cov = (Pair.of(terms.cov) * gains * gains[:, None]).packed()
    if terms.signal is None:
        value = _of_power(kind, point, _core.norm_form(mean, cov), unit, terms.noise)
    else:
        ratio = Ratio.of(mean, cov, terms.signal, terms.noise * unit * unit)
        if kind == "quantile":
            value = _core.ratio_quantile(point, ratio, _METHOD)[0]
        else:
            value = _core.log_ratio_tail(point, ratio, kind, _METHOD)
    return jnp.where(valid, value, jnp.nan)


def _of_power(kind: str, point: Any, form: _core.Form, unit: Array, noise: Array) -> Array:
    if kind == "quantile":
        return _core.quantile(point, form, _METHOD) / unit / unit + noise
    return _core.log_value((point - noise) * unit * unit, form, kind, _METHOD)


def _screened(number: Array, terms: Terms) -> tuple[Array, Terms]:
    """The mask of the valid lanes, and the terms with harmless values in all other lanes."""
    is_bad = ~(jnp.isfinite(terms.mean) & is_nonnegative(terms.weights))
    is_bad |= largest(~jnp.isfinite(terms.cov))
    valid = ~(largest(is_bad) | jnp.isnan(number)) & is_nonnegative(terms.noise)
    signal = terms.signal
    if signal is not None:
        valid &= (signal >= 0) & (signal < len(terms.mean))
    return valid, select(valid, terms, Terms(0, 0, 1, 1, None if signal is None else 0))


def _slopes_in_weights(x: Array, terms: Terms, partials: Terms) -> Array:
    """The derivatives in the weights, of a tail at x or of a quantile that is x.

    The chain rule through √aₛ fails where aₛ is 0, and loses digits where it is tiny. There we use
    that raising aₛ acts like raising the noise, by the mean of |yₛ|² given that the law's variable
    equals x. By Stein's lemma, that conditional mean is E |yₛ|² plus the derivative of the log
    density at x, as the mean moves by c meanₛ and the covariance by c cᴴ. c is column s of cov.
    """
    terms = _screened(x, terms)[1]

    def log_density(mean: Array, cov: Array) -> Array:
        return _value("pdf", x, terms._replace(mean=mean, cov=cov)).sum()

    by_mean, by_cov = jax.grad(log_density, (0, 1))(terms.mean, terms.cov)
    pulled = by_mean[:, None] * terms.mean + inner(by_cov[:, :, None], terms.cov.conj()[None], 1)
    powers = _mean_powers(terms)
    given_x = powers + total((terms.cov * pulled).real)
    is_weighted = _is_weighted(terms)
    shares = jnp.where(is_weighted, terms.weights * powers, 0)
    is_slight = shares <= jnp.finfo(x.dtype).eps ** 0.5 * total(shares)
    by_noise = jnp.where(partials.noise == 0, 0, partials.noise * given_x)
    return jnp.where(is_weighted & is_slight, by_noise, partials.weights)


def _is_weighted(terms: Terms) -> Any:
    """The mask of all streams but the signal."""
    return terms.signal is None or np.arange(len(terms.mean))[:, None] != terms.signal


def _mean_powers(terms: Terms) -> Array:
    """E |yₛ|², [S, lanes]. It takes no derivative."""
    mean, cov = lax.stop_gradient((terms.mean, terms.cov))
    return abs2(mean) + _core.diagonal(cov)
