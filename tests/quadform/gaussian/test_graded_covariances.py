"""Far tails that a weak amplitude decides, beside one that is stronger by more than 1 / eps."""

import jax
import numpy as np
import pytest
from problems import complex_normal

import jaxoutage as jo
from experiments.reference_values import gaussian_log_tails

# Whether in float64, the span of the variances in decades, and the error allowed.
PRECISIONS = pytest.mark.parametrize(("double", "span", "rtol"), [(1, 26, 1e-9), (0, 8, 1e-4)])


def covariances(streams, span):
    """One diagonal and several correlated ones, with the weak amplitudes in different places."""
    rng = np.random.default_rng(streams)
    factor = complex_normal(rng, 5, streams, 2 * streams)
    factor[0] = np.eye(streams, 2 * streams)
    decades = [[0, *rng.permutation(np.linspace(-span, span, streams - 1) / 2)] for _ in factor]
    factor *= 10 ** (np.array(decades)[..., None] / 2)
    return factor @ factor.conj().mT


def exact_logs(x, cov, weights):
    """In 200-bit arithmetic, with the variances moved into the weights."""
    variances = cov.diagonal().real
    unit = cov / np.sqrt(np.outer(variances, variances))
    return gaussian_log_tails(x, 0 * variances, unit, weights * variances)


@PRECISIONS
@pytest.mark.parametrize("streams", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_the_upper_tail_of_an_sinr(streams, double, span, rtol):
    cov, mean, x = covariances(streams, span), np.zeros(streams), 10 ** (span / 2 + 2)
    with jax.enable_x64(bool(double)):
        found = jo.Gaussian(mean, cov).sinr(0, noise_var=0).logsf(x)
    exact = [exact_logs(0, c, np.r_[1, [-x] * (streams - 1)])[0] for c in cov]
    np.testing.assert_allclose(found, exact, rtol=rtol)
    np.testing.assert_allclose(found[0], -np.log1p(x * cov[0].diagonal().real[1:]).sum(), rtol=rtol)


@PRECISIONS
@pytest.mark.parametrize("streams", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_the_lower_tail_of_a_power(streams, double, span, rtol):
    cov, mean = covariances(streams + 1, span)[:, 1:, 1:], np.zeros(streams)
    x = 10 ** (-span / 2 - 1)
    with jax.enable_x64(bool(double)):
        found = jo.Gaussian(mean, cov).power().logcdf(x)
    exact = [exact_logs(x, c, np.ones(streams))[1] for c in cov]
    np.testing.assert_allclose(found, exact, rtol=rtol)
