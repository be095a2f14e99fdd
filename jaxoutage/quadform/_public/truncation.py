"""The public functions on the bare residue series, and on how many of its terms are enough."""

from jax import Array
from jax.typing import ArrayLike

from jaxoutage._numerics import checks
from jaxoutage.quadform._public import batches
from jaxoutage.quadform._public.validation import at_threshold, positive_number
from jaxoutage.quadform._series import truncation


def residue_series(
    x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike, terms: int
) -> tuple[Array, Array]:
    """Theorem 1's series for Pr{Q > x}, cut after `terms` terms at each pole, converged or not.

    The model and shapes are as in `sf`. At a pole of multiplicity κ, the paper's last index is
    N = terms + κ − 2.

    Returns:
        The truncated sum, which may lie far outside [0, 1], and an estimate of its absolute error
        that covers both truncation and cancellation. The estimate takes no gradient.
    """
    arguments = at_threshold(x, weights, mean_powers)
    terms = checks.as_count("terms", terms)
    tails = arguments.weights.shape[-1] * terms / 5
    return batches.run(truncation.truncated_sum, arguments, tails, terms=terms)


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
    tolerance = positive_number("rtol", rtol, finite=False)
    arguments = at_threshold(x, weights, mean_powers)
    most = checks.as_count("max_terms", max_terms)
    return batches.run(truncation.terms_needed, arguments, 2 * most, {"rtol": tolerance}, most=most)


def truncation_bound(x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike) -> Array:
    """The paper's bound 2^κ exp(Σ|m|²/w − x/2w) on the series' error after any number of terms.

    It holds for κ equal weights w, and is NaN if the positive weights differ. The model and shapes
    are as in `sf`.
    """
    return batches.run(truncation.error_bound, at_threshold(x, weights, mean_powers), 0.1)
