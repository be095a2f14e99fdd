"""Outage and ε-outage rate of streams in batch-last layout. Per-stream arrays are [K, d, B]."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import stored
from jaxoutage._outage.forms import SinrTerms
from jaxoutage.quadform import _core
from jaxoutage.quadform._core import Level, Method, Ratio

LOG2 = math.log(2)

Tail = Callable[[Any, Any], Array]


def log_outage(terms: SinrTerms | Ratio, rate: Array, method: Method) -> Array:
    """log Pr{log₂(1 + SINR) < rate}."""
    of_form = partial(_core.log_value, kind="sf", method=method)
    return _log_tail(of_form, partial(_core.log_ratio_cdf, method=method), terms, rate)


def log_chernoff_bound(terms: SinrTerms | Ratio, rate: Array) -> Array:
    return _log_tail(_core.log_chernoff, _core.log_ratio_chernoff, terms, rate)


def rates(terms: SinrTerms | Ratio, eps: Array, method: Method) -> Array:
    """The largest rates whose outage is at most eps."""
    if isinstance(terms, Ratio):
        is_step, (signal, disturbance) = terms.is_constant, terms.means
        quantile = partial(_core.ratio_quantile, method=method)
        found = _each_stream(
            quantile, Level.of(eps, "cdf"), terms.random_where(~is_step), signal.shape
        )
        sinr = jnp.where(is_step, signal / jnp.where(signal > 0, disturbance, 1), found)
    else:
        live = terms.signal > 0
        form = terms.form.random_where(live)
        quantile = partial(_core.quantile, method=method)
        disturbance = _each_stream(quantile, Level.of(eps, "sf"), form, live.shape) + terms.noise
        is_step, sinr = form.is_constant, terms.signal / jnp.where(live, disturbance, 1)
    # At a step, one rounding too high would turn outage 0 into 1, so stay below them all. The
    # interfering amplitudes round relative to the signal's, hence the square root.
    roundings = lax.stop_gradient(32 + 4 * jnp.log1p(sinr) + jnp.sqrt(sinr))
    margin = jnp.minimum(roundings * jnp.finfo(sinr.dtype).eps, 2e-4)
    return jnp.log1p(sinr * jnp.where(is_step, 1 - margin, 1)) / LOG2


def threshold(signal: Array, noise: Array, rate: Array) -> Array:
    """τ: the stream fails when its form exceeds this. `rate` must be positive."""
    # This is signal / (2^rate − 1), written so that no rate overflows it.
    return signal * jnp.exp(-LOG2 * rate) / -jnp.expm1(-LOG2 * rate) - noise


def _log_tail(of_form: Tail, of_ratio: Tail, terms: SinrTerms | Ratio, rate: Array) -> Array:
    sending = rate > 0
    sent = jnp.where(sending, rate, 1)
    if isinstance(terms, Ratio):
        sinr = jnp.expm1(LOG2 * jnp.minimum(sent, jnp.finfo(sent.dtype).maxexp - 4))
        inputs = sum(terms.means)
        value = _each_stream(of_ratio, sinr, terms, jnp.shape(inputs))
    else:
        # The last digits of these decide whether τ is inside the support.
        tau, powers = stored((threshold(terms.signal, terms.noise, sent), terms.form.powers))
        form = terms.form._replace(powers=powers)
        inputs = tau + form.mean
        value = jnp.where(terms.signal == 0, 0, _each_stream(of_form, tau, form, tau.shape))
    # A tail's own edge cases would turn NaN into 0 or 1.
    return jnp.where(jnp.isnan(inputs + rate), jnp.nan, jnp.where(sending, value, -jnp.inf))


def _each_stream(function: Tail, x: Any, form: Any, shape: tuple[int, ...]) -> Array:
    flat = jax.tree.map(lambda field: lax.collapse(field, field.ndim - len(shape)), form)
    x = jax.tree.map(lambda field: jnp.broadcast_to(field, shape).reshape(-1), x)
    return function(x, flat).reshape(shape)
