"""The bare residue series, and how many of its terms are enough."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import largest, total
from jaxoutage.quadform import _support
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._public import batches as _batches
from jaxoutage.quadform._public.validation import at_threshold
from jaxoutage.quadform._series import residues as _series
from jaxoutage.quadform._tails import values as _tails


def residue_series(
    x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike, terms: int
) -> tuple[Array, Array]:
    """Theorem 1's series for Pr{Q > x}, cut after `terms` terms at each pole, right or not.

    The model and shapes are as in `sf`. At a pole of multiplicity κ, the paper's last index is
    N = terms + κ − 2.

    Returns:
        The truncated sum, which may lie far outside [0, 1], and an estimate of its absolute error
        that covers both truncation and cancellation. The estimate takes no gradient.
    """
    arguments = at_threshold(x, weights, mean_powers)
    terms = checks.as_count("terms", terms)
    return _batches.run(
        _residue_series, arguments, arguments.weights.shape[-1] * terms / 5, terms=terms
    )


def terms_needed(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    rtol: float = 1e-6,
    *,
    max_terms: int = 512,
) -> Array:
    """How many terms bring the series' estimated relative error in Pr{Q > x} down to `rtol`.

    The model and shapes are as in `sf`. The result is a float array [...] of whole numbers. It is
    infinite where `max_terms` is too few, or where cancellation defeats any number.
    """
    tolerance = checks.as_real("rtol", rtol)
    if tolerance.ndim:
        raise ValueError(f"rtol must be one number, but has shape {tolerance.shape}.")
    checks.require("rtol", tolerance, lambda value: value > 0, "positive")
    arguments = at_threshold(x, weights, mean_powers)
    most = checks.as_count("max_terms", max_terms)
    return _batches.run(_terms_needed, arguments, 2 * most, {"rtol": tolerance}, most=most)


def truncation_bound(x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike) -> Array:
    """The paper's bound 2^κ exp(Σ|m|²/w − x/2w) on the series' error after any number of terms.

    It holds for κ equal weights w, and is NaN if the positive weights differ. The model and shapes
    are as in `sf`.
    """
    return _batches.run(_truncation_bound, at_threshold(x, weights, mean_powers), 0.1)


def _residue_series(x: Array, form: Form, terms: int) -> tuple[Array, Array]:
    inside, safe_x, safe_form = _support.interior(x, form)
    value, error, log_scale = _series.residue_sum(safe_x, safe_form, terms, density=False)
    # Either factor alone may overflow or underflow.
    size = lax.stop_gradient(jnp.where(value == 0, 1, abs(value)))
    value = value / size * jnp.exp(log_scale + jnp.log(size))
    error = lax.stop_gradient(jnp.exp(log_scale + jnp.log(error)))
    exact = jnp.exp(_support.outside(x, form).sf)
    return jnp.where(inside, value, exact), jnp.where(inside, error, 0)


def _terms_needed(x: Array, form: Form, rtol: Array, most: int) -> Array:
    inside, x, form = _support.interior(*lax.stop_gradient((x, form)))

    def error(terms: Array) -> Array:
        series = _series.many_pole_sum(x, form, terms, most, density=False)
        return _tails.log_of_sum(series, "sf")[1]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        too_few, enough = bracket
        middle = jnp.minimum(jnp.ceil((too_few + enough) / 2), most)
        passes = error(middle) <= rtol
        return jnp.where(passes, too_few, middle), jnp.where(passes, middle, enough)

    bracket = (jnp.zeros_like(x), jnp.full_like(x, most + 1))
    _, enough = lax.fori_loop(0, most.bit_length() + 1, halve, bracket)
    return jnp.where(inside, jnp.where(enough > most, jnp.inf, enough), 1)


def _truncation_bound(x: Array, form: Form) -> Array:
    weight = largest(form.random_where(~form.is_constant).weights)
    order = total((form.weights > 0).astype(x.dtype))
    exponent = (total(form.powers) - form.constant - (x - form.constant) / 2) / weight
    value = jnp.where(form.is_constant, 0, jnp.exp(exponent + order * jnp.log(2)))
    return jnp.where(_series.has_one_pole(form), value, jnp.nan)
