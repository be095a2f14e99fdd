"""Laws from samples are within their stated error of the truth, and smooth."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_derivatives_match
from scipy import stats

import jaxoutage as jo

TRUTHS = [
    stats.norm(1e6, 3),
    stats.expon(0, 1e-9),
    stats.lognorm(2),
    stats.cauchy(),
    stats.uniform(),
]
COUNT = 4000


def test_the_bias_is_below_the_standard_error():
    """Samples at even levels have no noise, so the error that is left is that of the smoothing."""
    levels = np.random.default_rng(0).permutation(np.arange(COUNT) + 0.5) / COUNT
    found = jo.empirical(np.array([truth.ppf(levels) for truth in TRUTHS]).T, axis=0)
    p = np.array([[0.002], [0.05], [0.5], [0.99]])
    x = np.asarray(found.ppf(p))
    true = np.array([truth.cdf(at) for truth, at in zip(TRUTHS, x.T, strict=True)]).T
    error = np.sqrt(p * (1 - p) / COUNT)
    assert np.all(abs(true - p) < 0.8 * error)
    np.testing.assert_allclose(found.cdf(x), p + 0 * x, rtol=1e-7)
    np.testing.assert_allclose(found.standard_error(x), error + 0 * x, rtol=1e-6)
    densities = [truth.pdf(at) for truth, at in zip(TRUTHS, x[1], strict=True)]
    np.testing.assert_allclose(found.pdf(x[1]), densities, rtol=0.05)


def test_atoms_and_means():
    samples = np.random.default_rng(0).exponential(size=(5, COUNT))
    samples[0], samples[1, : COUNT // 4] = 2.5, 0
    found = jo.empirical(samples)
    np.testing.assert_allclose(found.ppf(0.05)[:2], [2.5, 0], atol=1e-6)
    np.testing.assert_array_equal(
        found[0].cdf(np.array([-np.inf, 2.49, 2.5, np.inf])), [0, 0, 1, 1]
    )
    np.testing.assert_allclose(found.mean(), samples.mean(1))
    np.testing.assert_allclose(found.ergodic_rate(), np.log2(1 + samples).mean(1))


def test_derivatives():
    def values(samples):
        found = jo.empirical(samples)
        return jnp.stack([found.ppf(0.05), found.log_odds(-1.0), found.log_odds(30.0) / 1e3])

    assert_derivatives_match(values, np.random.default_rng(0).normal(size=500), step=1e-7)


def test_bad_arguments_are_refused_with_the_cure():
    for call, message in [
        (lambda: jo.empirical(np.arange(COUNT)).ppf(1e-4), "50,000 samples"),
        (lambda: jo.empirical(np.arange(COUNT)).isf(0), "exact law"),
        (lambda: jo.empirical([[1.0], [2.0]]), "axis="),
        (lambda: jo.empirical([1, np.nan]), "finite"),
        (lambda: jo.empirical([1, 1j]), "real"),
        (lambda: jo.empirical(1.0), "axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
