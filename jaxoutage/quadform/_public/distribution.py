"""The public distribution functions, with batch axes first."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxoutage.quadform._form import Form
from jaxoutage.quadform._public import batches
from jaxoutage.quadform._public.validation import Arguments, at_probability, at_threshold
from jaxoutage.quadform._tails.method import Method
from jaxoutage.quadform._tails.quantile import quantile
from jaxoutage.quadform._tails.values import log_value


def sf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """The upper tail Pr{Q > x} of Q = Σ |√w z + m|², with independent z ~ CN(0, 1).

    Args:
        x: the threshold, [...], in the units of the weights.
        weights: w ≥ 0, [..., n]. A zero weight makes its term the constant |m|².
        mean_powers: |m|², [..., n].
        method: "auto" is accurate everywhere. "series" is the residue series alone, and gives NaN
            where its estimated relative error passes 1e-6 (1e-3 in float32). "contour" is the
            contour rule alone.
        terms: how many terms of the series are summed at each pole.
        indefinite: allow weights of either sign. A term is then sign(w) |√|w| z + m|², its mean
            power is sign(w) |m|², and a zero weight's constant may have either sign.

    Returns:
        An array of the broadcast batch shape [...].
    """
    arguments = at_threshold(x, weights, mean_powers, indefinite)
    return _value(arguments, "sf", method, terms, log=False)


def logsf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """log Pr{Q > x}, accurate far below the smallest float. The model and shapes are as in `sf`."""
    arguments = at_threshold(x, weights, mean_powers, indefinite)
    return _value(arguments, "sf", method, terms, log=True)


def cdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """Pr{Q ≤ x}, with a small relative error. The model and shapes are as in `sf`."""
    arguments = at_threshold(x, weights, mean_powers, indefinite)
    return _value(arguments, "cdf", method, terms, log=False)


def logcdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """log Pr{Q ≤ x}. The model and shapes are as in `sf`."""
    arguments = at_threshold(x, weights, mean_powers, indefinite)
    return _value(arguments, "cdf", method, terms, log=True)


def pdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """The density of Q at x, per unit of x. The model and shapes are as in `sf`."""
    arguments = at_threshold(x, weights, mean_powers, indefinite)
    return _value(arguments, "pdf", method, terms, log=False)


def logpdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """The log of the density of Q at x. The model and shapes are as in `sf`."""
    arguments = at_threshold(x, weights, mean_powers, indefinite)
    return _value(arguments, "pdf", method, terms, log=True)


def isf(
    p: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """The x at which Pr{Q > x} = p, for p [...] in [0, 1]. The model and shapes are as in `sf`.

    Derivatives are those of the root, by the implicit function theorem.
    """
    arguments = at_probability("sf", p, weights, mean_powers, indefinite)
    return _quantile(arguments, method, terms)


def ppf(
    p: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
    indefinite: bool = False,
) -> Array:
    """The x at which Pr{Q ≤ x} = p. Otherwise like `isf`."""
    arguments = at_probability("cdf", p, weights, mean_powers, indefinite)
    return _quantile(arguments, method, terms)


def _value(arguments: Arguments, kind: str, name: Any, terms: Any, log: bool) -> Array:
    method = Method.checked(name, terms, arguments.indefinite)
    tails = _work(arguments, method)
    return batches.run(_evaluated, arguments, tails, kind=kind, method=method, log=log)


def _quantile(arguments: Arguments, name: Any, terms: Any) -> Array:
    method = Method.checked(name, terms, arguments.indefinite)
    return batches.run(quantile, arguments, 3 * _work(arguments, method), method=method)


def _evaluated(x: Array, form: Form, kind: str, method: Method, log: bool) -> Array:
    if method.indefinite:  # Scale a huge x down, so that subtracting the constant cannot overflow.
        shrink = jnp.where(abs(x) > jnp.finfo(x.dtype).max / 4, 0.25, 1)
        value = log_value(x * shrink, form.times(shrink), kind, method)
        value += jnp.log(shrink) if kind == "pdf" else 0
    else:
        value = log_value(x, form, kind, method)
    return value if log else jnp.exp(value)


def _work(arguments: Arguments, method: Method) -> float:
    """The cost of one value, as a multiple of that of a tail by the contour."""
    count = arguments.weights.shape[-1]
    return count * (count + method.terms) / 10 if method.name == "series" else 1
