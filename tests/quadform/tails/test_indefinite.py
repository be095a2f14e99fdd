from functools import partial

import numpy as np
import pytest
from problems import assert_derivatives_match
from reference_forms import KINDS, log_error, reference_forms
from scipy import stats

from jaxoutage import quadform

FORMS = reference_forms(indefinite=True)
X, FORM = FORMS["x"], (FORMS["weights"], FORMS["mean_powers"])
logsf = partial(quadform.logsf, indefinite=True)
from_gaussian = partial(quadform.from_gaussian, indefinite=True)


@pytest.mark.parametrize(("kind", "bound"), [("logsf", 1e-10), ("logcdf", 1e-10), ("logpdf", 1e-9)])
def test_every_reference_form(kind, bound):
    assert log_error(getattr(quadform, kind)(X, *FORM, indefinite=True), FORMS[kind]).max() <= bound


def test_reference_forms_in_single_precision(float32):
    assert log_error(logsf(X, *FORM), FORMS["logsf"]).max() <= 1e-4


@pytest.mark.parametrize(("inverse", "kind"), [(quadform.isf, "logsf"), (quadform.ppf, "logcdf")])
def test_quantiles_invert_the_reference_tails(inverse, kind):
    usable = (FORMS[kind] > -700) & (FORMS[kind] < -1e-3)
    assert usable.sum() > 150
    found = np.asarray(inverse(np.exp(FORMS[kind]), *FORM, indefinite=True))
    # The move in x that changes the tail by a share of 1e-9.
    allowed = 1e-9 * np.exp(usable * (FORMS[kind] - FORMS["logpdf"])) + 1e-13 * abs(X)
    assert np.all((abs(found - X) <= allowed)[usable])


@pytest.mark.parametrize("kind", KINDS)
def test_the_series_is_right_or_nan(kind):
    short = FORMS["length"] <= 6
    form = (field[short, :6] for field in FORM)
    value = np.asarray(getattr(quadform, kind)(X[short], *form, method="series", indefinite=True))
    answered = ~np.isnan(value)
    assert answered.sum() > 50
    assert log_error(value, FORMS[kind][short])[answered].max() <= 1e-6


def test_a_difference_of_exponentials_is_laplace():
    x = np.array([-30, -1, 0, 0.5, 200])
    np.testing.assert_allclose(logsf(x, [2, -2, 0], [0, 0, -1]), stats.laplace.logsf(x, -1, 2))
    p = np.array([0, 1e-200, 0.3, 0.5, 1])
    found = quadform.isf(p, [2, -2, 0], [0, 0, 0], indefinite=True)
    np.testing.assert_allclose(found, stats.laplace.isf(p, 0, 2), rtol=1e-11, atol=1e-12)


def test_the_contour_bends_away_from_a_hump(float32):
    weights, powers = np.array([0.041, 1e-3, 5.4e-6]), np.array([0, 0, 17.3])
    x = np.linspace(17.3, 17.5, 100)
    mirrored = quadform.logcdf(-x, -weights, -powers, indefinite=True)
    np.testing.assert_allclose(mirrored, quadform.logsf(x, weights, powers), atol=2e-5)


def test_a_negative_form_ends_at_its_constant():
    form = ([-1, 0, -2], [-1, 3, 0])
    np.testing.assert_array_equal(logsf([-np.inf, 3, 4], *form), [0, -np.inf, -np.inf])
    np.testing.assert_array_equal(quadform.isf([0, 1], *form, indefinite=True), [3, -np.inf])


@pytest.mark.parametrize(
    ("name", "first"),
    [("logsf", [0.0, -4, 9]), pytest.param("ppf", [0.02, 0.5, 0.9], marks=pytest.mark.slow)],
)
def test_first_derivatives_also_through_a_zero_weight(name, first):
    # With fewer terms the density has a corner at 0, which spoils the finite differences.
    weights = np.array([[2, -1, 0.3, 1], [1, -1, -1, 1], [2, 0, -0.5, 1]])

    def function(point):
        first, weights, shifts = point
        return getattr(quadform, name)(first, weights, weights * shifts**2, indefinite=True)

    assert_derivatives_match(function, (np.array(first)[:, None], weights, np.ones((3, 4))))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: logsf(1, [1, -1], [1, 1]), r"mean_powers\[1\]"),
        (lambda: logsf(1, [1, -np.inf], [0, 0]), "weights"),
        (lambda: quadform.sf(1, [1], [0], indefinite="yes"), "indefinite"),
        (lambda: quadform.from_gaussian([0, 0], np.eye(2), [[1, 0], [0, -1]]), "indefinite=True"),
        (lambda: from_gaussian([0, 0], np.eye(2), [[0, 1], [0, 0]]), "matrix.*Hermitian"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
