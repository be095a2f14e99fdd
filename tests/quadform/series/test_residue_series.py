import numpy as np
import pytest
from reference_forms import KINDS, arguments, log_error, reference_forms
from scipy import special, stats

from jaxoutage import quadform


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_series_is_right_or_nan_on_every_reference_form(kind, optimized):
    value = np.asarray(getattr(quadform, kind)(*arguments()[0], method="series"))
    answered = ~np.isnan(value)
    assert answered.sum() > 50
    assert log_error(value, reference_forms()[kind])[answered].max() <= 1e-6


@pytest.mark.slow
def test_the_error_estimate_covers_the_true_error(optimized):
    value, error = map(np.asarray, quadform.residue_series(*arguments()[0], 40))
    exact = np.exp(reference_forms()["logsf"])
    finite = np.isfinite(value)
    assert np.all((abs(value - exact) <= error + 1e-13 * exact + 1e-300)[finite])


def test_close_poles_are_refused_by_the_series_and_answered_by_default():
    args = (12.0, [1, 0.99, 0.5], [3, 1, 2])
    assert np.isnan(quadform.sf(*args, method="series"))
    np.testing.assert_allclose(quadform.sf(*args), 0.154053223956566, rtol=1e-11)


X = np.array([2.0, 6.0, 15.0, 40.0])


def series(weights, powers, terms=60):
    return quadform.residue_series(X, np.array(weights, float), np.array(powers, float), terms)[0]


def test_known_links_only_move_the_threshold():
    peer = stats.ncx2(4, 2 * 1.5 / 2, loc=0.7, scale=2 / 2)
    np.testing.assert_allclose(series([2, 0, 2], [1, 0.7, 0.5]), peer.sf(X), rtol=1e-11)


def test_aligned_beams_need_one_term():
    weights = np.array([3.0, 1.0, 0.25])
    shares = [np.prod([w / (w - other) for other in weights if other != w]) for w in weights]
    expected = np.exp(-X[:, None] / weights) @ shares
    np.testing.assert_allclose(series(weights, [0, 0, 0], terms=1), expected, rtol=1e-12)


@pytest.mark.parametrize("weights", [[3, 1, 0.25], [3, 3, 0.5], [3, 0.5, 0.5]])
def test_any_multiplicities_agree_with_the_contour(weights):
    expected = quadform.sf(X, weights, [1, 0.4, 0.2], method="contour")
    np.testing.assert_allclose(series(weights, [1, 0.4, 0.2]), expected, rtol=1e-10)


def test_one_eigenvalue_is_a_poisson_mixture_term_by_term():
    j = np.arange(5)[:, None]
    expected = (stats.poisson.pmf(j, 3) * special.gammaincc(3 + j, X / 2)).sum(0)
    np.testing.assert_allclose(series([2, 2, 2], [1, 2, 3], terms=5), expected, rtol=1e-12)


def test_many_terms_do_not_overflow():
    value = quadform.logsf(2500.0, [1, 1], [1000, 1000], method="series", terms=3000)
    np.testing.assert_allclose(value, stats.ncx2.logsf(5000, 4, 4000), rtol=1e-8)


def test_terms_needed_are_enough_and_nearly_the_fewest():
    args = (30.0, np.ones(3), np.full(3, 5.0))
    exact = stats.ncx2.sf(60, 6, 30)
    needed = int(quadform.terms_needed(*args, rtol=1e-8))
    assert abs(quadform.residue_series(*args, needed)[0] / exact - 1) <= 1e-8
    assert abs(quadform.residue_series(*args, needed - 3)[0] / exact - 1) > 1e-8
    assert quadform.terms_needed(12.0, [1, 0.99, 0.5], [3, 1, 2]) == np.inf


def test_the_truncation_bound_holds():
    bound = quadform.truncation_bound(X, [2, 2, 2], [1, 2, 3])
    np.testing.assert_allclose(bound, 8 * np.exp(3 - X / 4), rtol=1e-13)
    assert np.all(stats.ncx2.sf(X, 6, 6) - series([2, 2, 2], [1, 2, 3], terms=5) <= bound)
    assert np.isnan(quadform.truncation_bound(X, [1, 2, 2], [1, 2, 3])).all()
