"""The classical series for Pr{Q ≤ x}, offered so that series can be compared."""

from jax import Array
from jax.typing import ArrayLike

from jaxoutage._numerics import checks
from jaxoutage.quadform._public import batches
from jaxoutage.quadform._public.validation import at_threshold, positive_number
from jaxoutage.quadform._series import classical


def laguerre_cdf(
    x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike, terms: int, *, beta: ArrayLike
) -> Array:
    """The Laguerre series for Pr{Q ≤ x}, cut after `terms` terms, converged or not.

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
    scale = positive_number("beta", beta)
    arguments = at_threshold(x, weights, mean_powers)
    terms = checks.as_count("terms", terms)
    return batches.run(classical.laguerre, arguments, terms / 40, {"beta": scale}, terms=terms)


def power_series_cdf(x: ArrayLike, weights: ArrayLike, mean_powers: ArrayLike, terms: int) -> Array:
    """The Taylor series of Pr{Q ≤ x} at the start of the support, cut after `terms` terms.

    This is for comparing series. Nothing checks the sum, which may lie far outside [0, 1] or
    overflow: take probabilities from `cdf`. Its terms alternate and can reach exp(x / min w), so
    rounding ruins it beyond the lower tail, however many are summed. The derivative in a zero
    weight is NaN. The model and shapes are as in `sf`.
    """
    arguments = at_threshold(x, weights, mean_powers)
    terms = checks.as_count("terms", terms)
    return batches.run(classical.power_series, arguments, terms / 40, terms=terms)
