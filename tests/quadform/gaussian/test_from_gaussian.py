"""The terms of a quadratic form in a correlated Gaussian vector."""

from functools import partial

import numpy as np
import pytest
from problems import assert_derivatives_match, complex_normal, quickly, random_correlation
from scipy import stats

from jaxoutage import quadform

logsf = partial(quadform.logsf, indefinite=True)
from_gaussian = partial(quadform.from_gaussian, indefinite=True)


def test_from_gaussian_matches_sampling():
    rng = np.random.default_rng(0)
    mean, (cov, matrix) = complex_normal(rng, 3), random_correlation(rng, 2, 3)
    vectors = mean + complex_normal(rng, 20_000, 3) @ np.linalg.cholesky(cov).T
    samples = np.einsum("ni,ij,nj->n", vectors.conj(), matrix, vectors).real
    form = quadform.from_gaussian(mean, cov, matrix)
    assert stats.kstest(samples, lambda x: np.asarray(quadform.cdf(x, *form))).pvalue > 0.01


@pytest.mark.parametrize("size", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_from_gaussian_has_exact_gradients_at_repeated_eigenvalues(size):
    rng = np.random.default_rng(1)
    turn = np.linalg.qr(complex_normal(rng, size, size))[0]
    factors = [np.eye(size), turn, turn * [1, 1, 2][:size], complex_normal(rng, size, size)]
    means = complex_normal(rng, 2, 4, size) * np.array([1, 0])[:, None, None]

    def tail(point):
        mean, factor = point
        return quadform.logsf(6.0, *quadform.from_gaussian(mean, factor @ factor.conj().mT))

    assert_derivatives_match(tail, (means, np.array(factors)))


def gaussians():
    """Means, factors of the covariance, and matrices: general, repeated and singular."""
    rng = np.random.default_rng(0)
    turn, factor = np.linalg.qr(complex_normal(rng, 3, 3))[0], complex_normal(rng, 3, 3)
    spectra = np.array([[2, -1, 0.5], [1, -1, -1], [1, 0, -1], [2, -1, 0.5]])
    factors = np.array([factor, turn, factor, factor * [1, 1, 0]])
    return complex_normal(rng, 4, 3), factors, (turn * spectra[:, None]) @ turn.conj().T


def test_from_gaussian_has_the_moment_generating_function():
    mean, factor, matrix = gaussians()
    cov = factor @ factor.conj().mT
    weights, powers = map(np.asarray, from_gaussian(mean, cov, matrix))
    assert np.all(weights * powers >= 0)
    for s in (0.3j, 2j):
        system = np.eye(3) - s * cov @ matrix
        pushed = matrix @ np.linalg.solve(system, mean[..., None])
        expected = np.exp(s * (mean.conj() * pushed[..., 0]).sum(1)) / np.linalg.det(system)
        found = (np.exp(s * powers / (1 - s * weights)) / (1 - s * weights)).prod(1)
        np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.slow
def test_from_gaussian_has_exact_gradients():
    def tail(point):
        mean, factor, matrix = point
        cov = factor @ factor.conj().mT
        return logsf(0.5, *from_gaussian(mean, cov, matrix + matrix.conj().mT))

    assert_derivatives_match(tail, gaussians())


def test_from_gaussian_of_a_known_vector_is_a_constant():
    weights, powers = from_gaussian([1, 2j], np.zeros((2, 2)), [[1, 0], [0, -1]])
    assert not np.any(weights) and np.isclose(powers.sum(), -3)


def test_a_normal_term_is_refused():
    arguments = (np.array([0, 1]), np.diag([1, 0]), np.array([[0, 1], [1, 0]]))
    with pytest.raises(ValueError, match=r"cov.*normal term"):
        from_gaussian(*arguments)
    assert np.isnan(quickly(from_gaussian)(*arguments)[0]).all()
