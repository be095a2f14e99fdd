"""The exact outage of each stream at a rate, and its largest rate at an outage ε.

`forms` states both as tails of quadratic forms. Arrays with a value for each stream are [K, d, B].
"""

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
from jaxoutage.quadform._core import Form, Level, Method, Ratio

LOG2 = math.log(2)


def log_outage(terms: SinrTerms | Ratio, rate: Array, method: Method) -> Array:
    """log Pr{log₂(1 + SINR) < rate}."""
    of_ratio = partial(_core.log_ratio_tail, kind="cdf", method=method, strict=True)
    return _log_tail(partial(_core.log_value, kind="sf", method=method), of_ratio, terms, rate)


def log_chernoff_bound(terms: SinrTerms | Ratio, rate: Array) -> Array:
    """The log of Chernoff's upper bound on the outage."""
    of_ratio = partial(_core.log_ratio_tail, kind="chernoff", method=Method(), strict=True)
    return _log_tail(_core.log_chernoff, of_ratio, terms, rate)


def rates(
    terms: SinrTerms | Ratio, eps: Array, method: Method, guess: Array | None = None
) -> Array:
    """The largest rates whose outage is at most eps.

    `guess` is an SINR from which each stream's search starts, with 0 for unknown. It saves steps,
    and changes the result only within the search's tolerance.
    """
    guess = jnp.zeros(()) if guess is None else guess
    if isinstance(terms, Ratio):
        of_ratio = partial(_core.ratio_quantile, method=method)
        sinr, is_step = _each_stream(of_ratio, Level.of(eps, "cdf"), terms, guess=guess)
    else:
        live = terms.signal > 0
        form, quantile = terms.form.random_where(live), partial(_core.quantile, method=method)
        guess = terms.signal / jnp.where(guess > 0, guess, jnp.inf) - terms.noise
        disturbance = _each_stream(quantile, Level.of(eps, "sf"), form, guess=guess) + terms.noise
        is_step, sinr = form.is_constant, terms.signal / jnp.where(live, disturbance, 1)
    # If the SINR is a constant, a rate one rounding too high has outage 1 instead of 0. So lower
    # the SINR by a bound on the rounding in going from the rate back to an outage. The square root
    # is there because interfering amplitudes are rounded relative to the signal's amplitude.
    roundings = lax.stop_gradient(32 + 4 * jnp.log1p(sinr) + jnp.sqrt(sinr))
    margin = jnp.minimum(roundings * jnp.finfo(sinr.dtype).eps, 2e-4)
    return jnp.log1p(sinr * jnp.where(is_step, 1 - margin, 1)) / LOG2


def threshold(signal: Array, noise: Array, rate: Array) -> Array:
    """τ = signal / (2^rate − 1) − noise, above which Q makes the stream fail. `rate` is > 0."""
    # It is written so that no rate overflows.
    return signal * jnp.exp(-LOG2 * rate) / -jnp.expm1(-LOG2 * rate) - noise


def _log_tail(
    of_form: Callable, of_ratio: Callable, terms: SinrTerms | Ratio, rate: Array
) -> Array:
    """The log of the outage or of its bound, from the function that suits the kind of `terms`."""
    sending = rate > 0
    sent = jnp.where(sending, rate, 1)
    if isinstance(terms, Ratio):
        sinr = jnp.expm1(LOG2 * jnp.minimum(sent, jnp.finfo(sent.dtype).maxexp - 4))
        inputs = value = _each_stream(of_ratio, sinr, terms)
    else:
        # XLA may recompute a sum in each kernel, with different rounding. The kernels could then
        # disagree on whether τ is inside the form's support, so compute these once.
        tau, powers = stored((threshold(terms.signal, terms.noise, sent), terms.form.powers))
        form = terms.form._replace(powers=powers)
        inputs = tau + form.mean
        value = jnp.where(terms.signal == 0, 0, _each_stream(of_form, tau, form))
    # NaN fails every comparison, so the edge cases of a tail would turn it into 0 or 1.
    is_invalid = jnp.isnan(inputs) | jnp.isnan(rate)
    return jnp.where(is_invalid, jnp.nan, jnp.where(sending, value, -jnp.inf))


def _each_stream(function: Callable, point: Any, form: Form | Ratio, **more: Array) -> Any:
    """`function(point, form, **more)`, with all streams of all draws as one flat axis of lanes."""
    shape = form[0].shape[1:]
    flat = jax.tree.map(lambda field: lax.collapse(field, field.ndim - len(shape)), form)
    point, more = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).reshape(-1), (point, more))
    return jax.tree.map(lambda result: result.reshape(shape), function(point, flat, **more))
