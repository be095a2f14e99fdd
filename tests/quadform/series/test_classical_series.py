"""The Laguerre and power series against the exact distribution."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxoutage import quadform

# The power series loses exp(x / min w) roundings, so x stays where that is below 1e-9.
X = np.array([[0.7], [1.5], [2.0]])
WEIGHTS = np.array([[0.45, 0.15, 0.3], [0.3, 0.3, 0.3], [0.5, 0.0, 0.2], [0.4, 0.0, 0.0]])
POWERS = np.array([[0.75, 0.0, 0.5], [0.2, 0.2, 0.2], [0.1, 0.5, 0.3], [0.0, 0.0, 0.0]])
LAGUERRE = partial(quadform.laguerre_cdf, terms=150, beta=0.2)
POWER = partial(quadform.power_series_cdf, terms=150)
each_series = pytest.mark.parametrize("series", [LAGUERRE, POWER], ids=["laguerre", "power"])


@each_series
def test_converges_to_the_exact_distribution(series):
    exact = quadform.cdf(X, WEIGHTS, POWERS, method="contour")
    np.testing.assert_allclose(series(X, WEIGHTS, POWERS), exact, rtol=1e-9)


@each_series
def test_equal_weights_give_the_noncentral_chi_square(series):
    expected = stats.ncx2.cdf(2 * X[:, 0] / 0.3, 6, 2 * 0.6 / 0.3)
    np.testing.assert_allclose(series(X, WEIGHTS, POWERS)[:, 1], expected, rtol=1e-9)


def test_laguerre_terms_are_those_of_the_paper():
    """Three terms, from the coefficients written out and SciPy's polynomials."""
    x, w, b, beta = 1.5, WEIGHTS[0], POWERS[0], 2.0
    a, g, y = 1 - w / (2 * beta), -b / (2 * beta), x / (2 * beta)
    first = np.sum(a + g)
    second = (first**2 + np.sum(a**2 + 2 * a * g)) / 2
    expected = stats.chi2.cdf(x / beta, 6) + y**3 * np.exp(-y) * (
        first / special.gamma(4) + second * special.eval_genlaguerre(1, 3, y) / special.gamma(5)
    )
    assert quadform.laguerre_cdf(x, w, b, 3, beta=beta) == pytest.approx(expected, rel=1e-12)


def test_a_sum_that_is_wrong_is_still_returned():
    diverged = quadform.laguerre_cdf(X, WEIGHTS, POWERS, 150, beta=0.05)[:, 0]
    cancelled = POWER(15 * X, WEIGHTS, POWERS)[-1, 0]
    assert np.isfinite(diverged).all() and np.all(abs(diverged) > 10)
    assert np.isfinite(cancelled) and abs(cancelled) > 10


@each_series
def test_edges_of_the_support_are_exact(series):
    weights, powers = WEIGHTS * [[1], [0], [1], [0]], POWERS * [[1], [5], [1], [1]]
    result = series(np.array([[-1.0], [0.0], [np.inf]]), weights, powers)
    np.testing.assert_array_equal(result, [[0, 0, 0, 0], [0, 0, 0, 1], [1, 1, 1, 1]])


@each_series
@pytest.mark.slow
def test_gradients_are_exact_and_nan_only_in_a_zero_weight(series):
    def total(*arguments):
        return series(*arguments).sum()

    x, step = X / 2 + 0.3, 1e-5
    by_weight, by_power = jax.grad(total, (1, 2))(x, WEIGHTS, POWERS)
    np.testing.assert_array_equal(np.isnan(by_weight), WEIGHTS == 0)
    change = step * np.random.default_rng(0).normal(size=(2, 4, 3)) * [WEIGHTS, POWERS]
    ahead, behind = (total(x, *([WEIGHTS, POWERS] + sign * change)) for sign in (1, -1))
    predicted = np.nansum(change * np.array([by_weight, by_power]))
    assert predicted == pytest.approx(float(ahead - behind) / 2, rel=1e-6)


@each_series
def test_single_precision_at_physical_scale(series, float32):
    scale = {"beta": 0.2e-14} if series is LAGUERRE else {}
    result = series(0.7e-14, WEIGHTS[1] * 1e-14, POWERS[1] * 1e-14, **scale)
    assert result.dtype == np.float32
    assert result == pytest.approx(stats.ncx2.cdf(1.4 / 0.3, 6, 4), rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": 0.0}, "beta must be positive"),
        ({"beta": [1.0, 2.0]}, "beta must be one number"),
        ({"terms": 0}, "terms must be at least 1"),
        ({"weights": -WEIGHTS}, "weights must be finite and not negative"),
    ],
)
def test_wrong_arguments_raise(change, message):
    with pytest.raises(ValueError, match=message):
        LAGUERRE(**{"x": X, "weights": WEIGHTS, "mean_powers": POWERS, **change})


def test_traced_wrong_values_give_nan_in_their_own_draw():
    def fit(weights, beta):
        return LAGUERRE(1.5, weights, POWERS[0], beta=beta)

    result = jax.vmap(fit)(WEIGHTS[0] * np.array([[1], [-1], [1]]), np.array([0.2, 0.2, -1]))
    assert result[0] == pytest.approx(LAGUERRE(X, WEIGHTS, POWERS)[1, 0])
    assert np.isnan(result[1:]).all()
