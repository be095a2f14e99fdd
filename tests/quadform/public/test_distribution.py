import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import no_compilation, quickly
from reference_forms import KINDS, arguments, log_error, reference_forms
from scipy import stats

from jaxoutage import quadform


@pytest.mark.parametrize("method", ["auto", "contour"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_reference_form(kind, method):
    value = getattr(quadform, kind)(*arguments()[0], method=method)
    assert log_error(value, reference_forms()[kind]).max() <= 1e-10


@pytest.mark.slow
def test_every_reference_form_when_optimised(optimized):
    test_every_reference_form("logsf", "auto")


@pytest.mark.parametrize(
    "length", [pytest.param(1, marks=pytest.mark.slow), 3, pytest.param(4, marks=pytest.mark.slow)]
)
def test_reference_forms_without_padding(length):
    args, chosen = arguments(length)
    for kind in KINDS:
        value = getattr(quadform, kind)(*args)
        assert log_error(value, reference_forms()[kind][chosen]).max() <= 1e-10


def test_quantiles_invert_the_reference_tails():
    (x, weights, powers), _ = arguments()
    for inverse, kind in ((quadform.isf, "logsf"), (quadform.ppf, "logcdf")):
        log_p = reference_forms()[kind]
        usable = (log_p > -700) & (log_p < -1e-3)
        assert usable.sum() > 200
        found = np.asarray(inverse(np.exp(log_p), weights, powers))
        np.testing.assert_allclose(found[usable], x[usable], rtol=1e-9)


def test_single_precision(float32):
    rng = np.random.default_rng(0)
    weight, powers = 1e-14, 1e-14 * rng.exponential(size=(200, 3)) * rng.choice([1, 30], (200, 1))
    peer = stats.ncx2(6, 2 * powers.sum(-1) / weight, scale=weight / 2)
    p = 10 ** rng.uniform(-8, -0.1, 200)
    tail = quadform.sf(peer.isf(p), np.full(3, weight), powers)
    assert tail.dtype == np.float32
    np.testing.assert_allclose(tail, p, rtol=1e-4)
    np.testing.assert_allclose(quadform.isf(p, np.full(3, weight), powers), peer.isf(p), rtol=1e-5)


positive = st.floats(-3, 2).map(lambda exponent: 10**exponent)
three = st.lists(positive, min_size=3, max_size=3).map(np.array)


@pytest.mark.slow
@given(three, three, st.floats(-12, -0.01), st.floats(-100, 100))
def test_identities_hold_at_any_scale(weights, powers, log_p, log_scale):
    p, scale = 10**log_p, 10**log_scale
    x = quadform.isf(p, weights, powers)
    scaled = (scale * x, scale * weights[::-1], scale * powers[::-1])
    np.testing.assert_allclose(quadform.sf(*scaled), p, rtol=1e-9)
    np.testing.assert_allclose(quadform.cdf(*scaled), 1 - p, rtol=1e-9)


def test_ends_of_the_support():
    weights, powers = np.array([1.0, 0.0, 2.0]), np.array([1.0, 3.0, 0.0])
    x = np.array([-np.inf, -1, 0, 3, np.inf])
    np.testing.assert_array_equal(quadform.sf(x, weights, powers), [1, 1, 1, 1, 0])
    np.testing.assert_array_equal(quadform.cdf(x, weights, powers), [0, 0, 0, 0, 1])
    np.testing.assert_array_equal(quadform.pdf(x, weights, powers), 0)
    np.testing.assert_array_equal(quadform.isf([0, 1], weights, powers), [np.inf, 3])


def test_a_form_without_weights_is_a_step():
    np.testing.assert_array_equal(quadform.sf([2.9, 3, 3.1], [0, 0, 0], [1, 2, 0]), [1, 0, 0])
    np.testing.assert_array_equal(quadform.isf([0.01, 0.99], [0, 0, 0], [1, 2, 0]), 3)


@pytest.mark.slow
def test_a_form_does_not_depend_on_its_batch(optimized):
    rng = np.random.default_rng(1)
    weights, powers = rng.exponential(size=(2, 40_000, 3))
    weights[::3] = weights[::3, :1]
    x = rng.uniform(0.1, 40, 40_000)
    whole, some = quadform.logsf(x, weights, powers), slice(None, None, 997)
    alone = quickly(jax.vmap(quadform.logsf))(x[some], weights[some], powers[some])
    np.testing.assert_allclose(whole[some], alone, rtol=1e-11, atol=1e-12)
    with no_compilation():
        quadform.logsf(2 * x, powers, weights)


def test_an_empty_batch():
    assert quadform.sf(np.zeros(0), np.ones(3), np.ones(3)).shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quadform.sf(1, [1, -1], [0, 0]), "weights.*indefinite=True"),
        (lambda: quadform.sf(1, [1, 1], [0, -1]), "mean_powers"),
        (lambda: quadform.sf(np.nan, [1], [0]), "x "),
        (lambda: quadform.sf(1, [1, 1], [0, 0, 0]), "last axes"),
        (lambda: quadform.sf(1, 1, 0), r"\[weight\]"),
        (lambda: quadform.sf(1, [1j], [0]), "weights"),
        (lambda: quadform.sf(1, [1], [0], method="davies"), "method"),
        (lambda: quadform.sf(1, [1], [0], terms=0), "terms"),
        (lambda: quadform.isf(1.5, [1], [0]), "probability"),
        (lambda: quadform.from_gaussian([0, 0], [[1, 2], [2, 1]]), "cov.*semidefinite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_bad_values_spoil_only_their_own_form():
    weights = np.array([[1.0], [-1.0], [np.nan]])
    tail = quickly(quadform.sf)(2.0, weights, np.zeros(1))
    np.testing.assert_allclose(tail, [np.exp(-2), np.nan, np.nan], rtol=1e-12)
