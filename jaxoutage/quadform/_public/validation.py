"""The caller's arguments as real arrays, or a `ValueError` that names the one at fault."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxoutage._numerics import checks
from jaxoutage.quadform._tails.inversion import Level


class Arguments(NamedTuple):
    """A function's checked arguments. They are batch-first, and their batch axes broadcast."""

    point: Any  # a threshold, or a `Level`
    weights: Any
    powers: Any
    indefinite: bool


def at_threshold(x: Any, weights: Any, mean_powers: Any, indefinite: Any = False) -> Arguments:
    x = checked_threshold(x)
    return Arguments(x, *_form("x", x, weights, mean_powers, indefinite))


def at_probability(kind: str, p: Any, weights: Any, mean_powers: Any, indefinite: Any) -> Arguments:
    level = checked_level(p, kind)
    return Arguments(level, *_form("p", level.log, weights, mean_powers, indefinite))


def checked_threshold(x: Any) -> Any:
    """The argument `x` as a real array. It may be infinite, but not NaN."""
    x = checks.as_real("x", x)
    checks.require("x", x, lambda value: value == value, "a number")
    return x


def checked_level(p: Any, kind: str) -> Level:
    """The level at which the tail `kind` is `p`. Its log is NaN where a traced `p` is invalid."""
    if checks.is_traced(p):
        p = checks.as_real("p", p)
        return Level.of(jnp.where(_is_probability(p), p, jnp.nan), kind)
    # In float32, 1 − 1e-8 would round to 1 and 1e-50 to 0. The logs of their smaller tails do not.
    p = checks.as_real("p", p, np.dtype(np.float64))
    checks.require("p", p, _is_probability, "a probability, from 0 to 1")
    return Level.of(np.asarray(p), kind)


def positive_number(name: str, value: Any, finite: bool = True) -> Any:
    """An argument that is one positive number for the whole batch."""
    number = checks.as_real(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}.")
    rule = "positive and finite" if finite else "positive"
    checks.require(name, number, lambda x: (x > 0) & ((x < np.inf) | (not finite)), rule)
    return number


def are_terms(weights: Any, powers: Any, indefinite: bool) -> Any:
    """The mask of the valid terms. It works on NumPy and JAX arrays alike."""
    if not indefinite:
        return checks.is_nonnegative(weights) & checks.is_nonnegative(powers)
    opposed = ((weights > 0) & (powers < 0)) | ((weights < 0) & (powers > 0))
    return (abs(weights) < np.inf) & (abs(powers) < np.inf) & ~opposed


def _is_probability(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def _form(
    name: str, first: Any, weights: Any, powers: Any, indefinite: Any
) -> tuple[Any, Any, bool]:
    """The checked terms of a form, whose batch axes broadcast with those of `first`."""
    indefinite = checks.as_flag("indefinite", indefinite)
    weights, powers = checks.as_real("weights", weights), checks.as_real("mean_powers", powers)
    if weights.ndim == 0 or weights.shape[-1] == 0:
        raise ValueError(
            f"weights has shape {weights.shape}, but needs a last axis of at least one term: "
            "[..., n]. For one term, pass [weight]."
        )
    if powers.ndim and powers.shape[-1] != weights.shape[-1]:
        raise ValueError(
            f"mean_powers has shape {powers.shape} and weights {weights.shape}: their last axes "
            "must match, with one entry for each term."
        )
    shapes = {name: first.shape, "weights": weights.shape[:-1], "mean_powers": powers.shape[:-1]}
    checks.common_batch(**shapes)
    if not indefinite:
        cure = " (for either sign, pass indefinite=True to sf and the like)"
        checks.require_nonnegative("weights", weights, cure)
        checks.require_nonnegative("mean_powers", powers, cure)
        return weights, powers, indefinite
    checks.require("weights", weights, np.isfinite, "finite")
    if not checks.is_traced((weights, powers)):
        signs, each = np.broadcast_arrays(weights, powers)
        rule = "finite and of their weights' signs (they are sign(w) |mean|²)"
        checks.require("mean_powers", each, lambda b: are_terms(signs, b, True), rule)
    return weights, powers, indefinite
