"""The tails and quantiles of an SINR and of a power, which `quadform` has faster methods for.

Arrays are batch-last. For y ~ CN(mean, cov) and weights a ≥ 0, the two laws are

    the SINR   |yₖ|² / (Σ_{s ≠ k} aₛ |yₛ|² + noise),
    the power  Σ aₛ |yₛ|² + noise.

The weights go into the amplitudes as √a. The power's noise is always 0: it is only there so that
both laws have a derivative in it, through which the slopes in slight weights pass.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxoutage._numerics.checks import is_nonnegative
from jaxoutage._numerics.floats import binary_exponent, power_of_two
from jaxoutage._numerics.lanes import abs2, inner, lanewise, largest, select, stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage._numerics.smoothness import with_given_partials, without_derivative
from jaxoutage._runtime import own_settings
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


def of_sinr(kind: str, point: Any, terms: Terms) -> Array:
    """The log of "cdf" or "sf" at a threshold, or the "quantile" at a `Level`. NaN if invalid."""
    return with_given_partials(partial(_with_partials, kind), point, terms)[0]


def of_power(kind: str, point: Any, terms: Terms) -> Array:
    """Likewise, and the log of "pdf". It has the second derivatives that `quadform` has."""
    is_slight = _is_slight(_screened(terms.noise, terms)[1])
    held = terms._replace(
        weights=jnp.where(is_slight, lax.stop_gradient(terms.weights), terms.weights)
    )
    if kind == "quantile":
        x = _value(kind, point, held)
        return x + _as_noise(x, terms)
    return _value(kind, point, held._replace(noise=_as_noise(point, terms)))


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
        is_slight, powers = _powers_given(value if kind == "quantile" else point, terms)
        by_noise = jnp.where(by_terms.noise == 0, 0, by_terms.noise * powers)
        by_weights = jnp.where(is_slight, by_noise, by_terms.weights)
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
        if kind != "pdf":
            valid &= _is_resolved(value if kind == "quantile" else point, weights, terms)
    return jnp.where(valid, value, jnp.nan)


def _of_power(kind: str, point: Any, form: _core.Form, unit: Array, noise: Array) -> Array:
    if kind == "quantile":
        return _core.quantile(point, form, _METHOD) / unit / unit + noise
    value = _core.log_value((point - noise) * unit * unit, form, kind, _METHOD)
    return value + 2 * jnp.log(unit) if kind == "pdf" else value


def _is_resolved(x: Array, weights: Array, terms: Terms) -> Array:
    """Whether an SINR's tail at x is safe from the rounding of the strongest interferer.

    That rounding blurs the variance of one that is about eps² as strong. It shows only at an
    SINR so high that the interference must nearly vanish.
    """
    eps, is_weighted = jnp.finfo(x.dtype).eps, _is_weighted(terms)
    variances = jnp.where(is_weighted, weights * _core.diagonal(terms.cov), 0)
    blur, allowed = (4 * len(weights) * eps) ** 2 * variances.max(0), eps**0.45
    lost = jnp.where(variances * allowed < blur, jnp.minimum(variances, blur), 0).max(0)
    signal = jnp.where(is_weighted, 0, _mean_powers(terms)).sum(0)
    return ~(x * lost > allowed * signal) | (signal == 0) | (x * terms.noise > signal / eps)


@jax.custom_jvp
def _as_noise(x: Array, terms: Terms) -> Array:
    """Zero, whose derivative is the change of noise that acts like that of the slight weights."""
    return jnp.zeros_like(x)


@own_settings()
def _as_noise_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    (x, terms), change, zero = primals, tangents[1].weights, jnp.zeros_like(primals[0])
    if isinstance(change, SymbolicZero):
        return zero, zero
    is_slight, powers = lanewise(_powers_given)(*lax.stop_gradient((x, terms)))
    powers = jnp.where(is_slight & jnp.isfinite(powers), powers, 0)
    anything = x + terms.weights + terms.mean.real + _core.diagonal(terms.cov)
    return _as_noise(x, terms), (without_derivative(powers, anything, is_slight) * change).sum(0)


_as_noise.defjvp(_as_noise_jvp, symbolic_zeros=True)


def _screened(number: Array, terms: Terms) -> tuple[Array, Terms]:
    """The mask of the valid lanes, and the terms with harmless values in all other lanes."""
    is_bad = ~(jnp.isfinite(terms.mean) & is_nonnegative(terms.weights))
    is_bad |= largest(~jnp.isfinite(terms.cov))
    valid = ~(largest(is_bad) | jnp.isnan(number)) & is_nonnegative(terms.noise)
    signal = terms.signal
    if signal is not None:
        valid &= (signal >= 0) & (signal < len(terms.mean))
    return valid, select(valid, terms, Terms(0, 0, 1, 1, None if signal is None else 0))


def _powers_given(x: Array, terms: Terms) -> tuple[Array, Array]:
    """The mask of the slight weights, and E |yₛ|² given that the law's variable is x.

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
    return _is_slight(terms), _mean_powers(terms) + total((terms.cov * pulled).real)


def _is_slight(terms: Terms) -> Array:
    """The mask of the weights that are too small to be differentiated through their roots."""
    is_weighted, limits = _is_weighted(terms), jnp.finfo(terms.weights.dtype)
    shares = jnp.where(is_weighted, terms.weights * _mean_powers(terms), 0)
    return is_weighted & (shares <= limits.eps**0.5 * total(shares))


def _is_weighted(terms: Terms) -> Any:
    """The mask of all streams but the signal."""
    return terms.signal is None or np.arange(len(terms.mean))[:, None] != terms.signal


def _mean_powers(terms: Terms) -> Array:
    """E |yₛ|², [S, lanes]. It takes no derivative."""
    mean, cov = lax.stop_gradient((terms.mean, terms.cov))
    return abs2(mean) + _core.diagonal(cov)
