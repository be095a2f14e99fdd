"""Many terms, far tails, and numbers at the edge of their format."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import no_compilation, quickly
from scipy import special, stats

import jaxoutage as jo
from experiments.stress import forms, outages
from jaxoutage import quadform
from jaxoutage._numerics.roots import Step, positive_root


@pytest.mark.parametrize(("double", "size", "rtol"), [(False, 1600, 2e-5), (True, 20_000, 1e-11)])
@pytest.mark.slow
def test_many_weights(double, size, rtol):
    with jax.enable_x64(double):
        form = np.ones(size), np.zeros(size)
        np.testing.assert_allclose(quadform.sf(size, *form), special.gammaincc(size, size), rtol)
        np.testing.assert_allclose(quadform.isf(0.05, *form), stats.gamma.isf(0.05, size), rtol)


def test_the_series_of_a_high_order_hides_no_error(float32):
    x = np.linspace(5, 30, 50)
    found = quadform.logcdf(x, np.ones(27), np.zeros(27))
    np.testing.assert_allclose(found, stats.gamma.logcdf(x, 27), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize(("double", "x"), [(False, 1e8), (True, 1e17)])
def test_far_upper_tails(double, x):
    with jax.enable_x64(double):
        log = quadform.logsf(x, [1, 0.5, 0], [2, 1, 0])
        np.testing.assert_allclose(log, -((x**0.5 - 2**0.5) ** 2), 1e-14 if double else 1e-6)


def test_the_ends_of_the_floats():
    np.testing.assert_allclose(
        quadform.logsf([1e200, 1e308], [1, 0.5, 0], [0, 0, 0]), [-1e200, -1e308]
    )
    np.testing.assert_allclose(
        quadform.logcdf(1e-307, [1, 0, 0], [2, 0, 0]), np.log(1e-307) - 2, 1e-13
    )


@pytest.mark.parametrize(("double", "rtol"), [(True, 1e-10), (False, 2e-5)])
def test_weights_whose_differences_underflow_are_not_taken_for_equal(double, rtol):
    dtype = np.float64 if double else np.float32
    scale = np.finfo(dtype).tiny * 2.0 ** np.array([[2], [10], [16], [30], [60]], dtype)
    gap = np.array([0.2, 1e-4, 1e-8], dtype)
    weights = np.stack([1 + gap, 1 + 0 * gap, 0 * gap], -1)
    wide, x = weights[:, 0].astype(float) - 1, 8.0
    # Two exponentials, in a form that does not cancel.
    lag = x * wide / (1 + wide)
    expected = -x + np.log1p(x * special.exprel(lag))
    with jax.enable_x64(double):
        form = weights * scale[..., None], np.zeros(3)
        found = quadform.logsf(x * scale, *form)
        np.testing.assert_allclose(found, expected + 0 * scale, rtol)
        np.testing.assert_allclose(quadform.isf(np.exp(expected), *form) / scale, x, rtol)
        series = quadform.logsf(x * scale, *form, method="series")
        assert not np.any(abs(series - expected) > (1e-6 if double else 1e-3))


def test_quantiles_at_the_ends_of_the_floats():
    p = np.exp(-np.array([179.5, 180]))
    np.testing.assert_allclose(quadform.isf(p, [1e306, 0, 0], [0, 0, 0]), [1.795e308, np.inf])
    found = quadform.ppf([2.23e-8, 1e-9], [1e-300, 0, 0], [0, 0, 0])
    np.testing.assert_allclose(found, [2.23e-308, 0], rtol=1e-7)


def test_probabilities_that_float32_would_round(float32):
    found = quadform.ppf([1 - 1e-8, 1 - 1e-15], [2, 0, 0], [0, 0, 0])
    np.testing.assert_allclose(found, -2 * np.log1p(-np.array([1 - 1e-8, 1 - 1e-15])), rtol=1e-5)
    found = quadform.isf([1e-300, 0.5], [2, 0, 0], [0, 0, 0])
    np.testing.assert_allclose(found, -2 * np.log([1e-300, 0.5]), rtol=1e-5)


def test_any_python_number_is_a_float():
    expected = quadform.logsf(1e20, [2, 0.5, 1], [1e20, 4, 0])
    assert quadform.logsf(10**20, [2, Fraction(1, 2), 1], [10**20, 4, 0]) == expected
    with pytest.raises(ValueError, match="x "):
        quadform.sf(10**400, [1], [0])


@pytest.mark.slow
def test_nearly_known_links_in_single_precision(float32):
    channel = jo.random_channel(jax.random.key(0), 3, 2, 2, snr_db=40, k_factor=1e6, draws=16)
    beams = jo.max_sinr(channel)
    total = jax.value_and_grad(lambda beams: jo.outage_probability(channel, beams, 0.01).sum())
    outage, gradient = quickly(total)(beams)
    assert outage == 0 and np.isfinite(gradient.tx).all() and np.isfinite(gradient.rx).all()


def test_a_search_that_fails_gives_nan_and_not_its_bracket():
    roots = jnp.array([3.0, 50.0, jnp.nan])  # inside the bracket, beyond it, and no evaluation

    def newton(x):
        return Step(jnp.full_like(x, jnp.nan), x - roots, jnp.zeros_like(x, bool))

    found = positive_root(newton, jnp.full(3, 2.0), jnp.ones(3), jnp.full(3, 10.0))
    np.testing.assert_allclose(found, [3, np.nan, np.nan], rtol=1e-14)


def test_a_new_number_of_forms_compiles_nothing():
    quadform.logsf(np.ones(3), [1, 0.5, 0], [2, 1, 0])
    with no_compilation():
        for count in (1, 17, 300):
            assert quadform.logsf(np.ones(count), [1, 0.5, 0], [2, 1, 0]).shape == (count,)


@pytest.mark.parametrize(
    ("double", "check", "size", "kind"),
    [
        (True, forms.tails, 3, False),
        (True, forms.against_exact, 3, True),
        (True, forms.mirrored, 3, True),
        (False, forms.tails, 3, True),
        (False, forms.quantiles, 3, True),
        (False, forms.gradients, 3, False),
        (False, outages.outages, "links", "true"),
        (False, outages.without_noise, "cells", "true"),
    ],
)
@pytest.mark.slow
def test_a_slice_of_the_stress_run(double, check, size, kind):
    with jax.enable_x64(double), np.errstate(all="ignore"):
        for verdict in check(np.random.default_rng(0), 600, size, kind):
            assert len(verdict.excess) > 20 and not len(verdict.failures), verdict.describe()
