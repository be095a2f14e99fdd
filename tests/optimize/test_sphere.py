import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import complex_normal, random_correlation
from scipy import special

import jaxoutage as jo

RNG = np.random.default_rng(0)
MATRIX, START = random_correlation(RNG, 4), complex_normal(RNG, 4, 1)


def rayleigh(vector):
    return jnp.vdot(vector, MATRIX @ vector).real


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.3)], ids=["default", "sgd"])
def test_minimize_finds_the_least_eigenvalue(optimizer):
    point, loss = jo.sphere.minimize(rayleigh, START, steps=500, optimizer=optimizer)
    np.testing.assert_allclose(loss, np.linalg.eigvalsh(MATRIX)[0], rtol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(point), 1, rtol=1e-13)


def test_nan_is_a_refused_step():
    floor = rayleigh(jo.sphere.normalize(START)) / 2
    _, loss = jo.sphere.minimize(
        lambda v: jnp.where(rayleigh(v) < floor, jnp.nan, rayleigh(v)), START
    )
    np.testing.assert_allclose(loss, floor, rtol=1e-6)


def test_the_tangent_is_the_direction_of_steepest_ascent():
    point = jo.sphere.normalize(START)
    direction = jo.sphere.tangent(point, jax.grad(rayleigh)(point))
    np.testing.assert_allclose(direction, 2 * (MATRIX @ point - rayleigh(point) * point))
    assert rayleigh(jo.sphere.retract(point, 0.01 * direction)) > rayleigh(point)


def test_smooth_max_is_a_log_sum_exp_that_cannot_overflow():
    values = 1e3 * RNG.normal(size=(3, 12))
    expected = special.logsumexp(50 * values, axis=1) / 50
    np.testing.assert_allclose(jo.smooth_max(values, 50, axis=1), expected, rtol=1e-14)
    np.testing.assert_allclose(jo.smooth_max([1, 1], 2), 1 + np.log(2) / 2)


@pytest.mark.parametrize(
    "start",
    [START.astype(np.complex64), START.real.astype(np.float32), np.arange(1, 5)[:, None]],
    ids=["complex64", "float32", "integer"],
)
def test_a_start_of_any_type_is_widened_and_a_real_one_stays_real(start):
    point, loss = jo.sphere.minimize(rayleigh, start, steps=500)
    matrix = MATRIX if np.iscomplexobj(start) else MATRIX.real
    np.testing.assert_allclose(loss, np.linalg.eigvalsh(matrix)[0], rtol=1e-9)
    assert point.dtype == matrix.dtype
