"""The local scattering model, against its own integral."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from problems import assert_derivatives_match, quickly

import jaxoutage as jo


def integral(antennas, angle, spread, spacing=0.5):
    """The first column of R, by the trapezoid rule over δ, with many points in each oscillation."""
    delta = np.linspace(-9, 9, int(400 + 30 * antennas * spacing * spread))
    density = np.exp(-(delta**2) / 2)
    phases = 2 * np.pi * spacing * np.outer(np.arange(antennas), np.sin(angle + spread * delta))
    return np.exp(1j * phases) @ density / density.sum()


@pytest.mark.parametrize("spread", [0, 1e-9, 1e-3, 0.02, 0.17, 1, 5])
@pytest.mark.parametrize(
    ("antennas", "angle", "spacing"),
    [(1, 0.3, 0.5), (4, -0.7, 0.5), (16, 1.57, 0.1), (300, 0.4, 0.5), (40, -8.0, 7.3)],
)
def test_it_is_the_integral(antennas, angle, spread, spacing):
    R = np.asarray(jo.local_scattering(antennas, angle, spread, spacing=spacing))
    column = integral(antennas, angle, spread, spacing)
    np.testing.assert_allclose(R, scipy.linalg.toeplitz(column), rtol=0, atol=2e-12)
    np.testing.assert_array_equal(R.diagonal(), 1)


def test_one_path_gives_the_steering_vector_and_all_directions_give_jakes():
    steering = np.exp(1j * np.pi * np.arange(512) * np.sin(0.6))
    np.testing.assert_allclose(
        jo.local_scattering(512, 0.6, 0), np.outer(steering, steering.conj()), rtol=0, atol=3e-12
    )
    jakes = scipy.special.j0(np.pi * np.arange(64))
    np.testing.assert_allclose(np.asarray(jo.local_scattering(64, 1, 1e6))[0], jakes, atol=1e-13)


def test_arguments_broadcast_and_trace():
    angle, spread, spacing = np.array([[0.1], [-1], [2]]), np.array([0, 0.2]), np.array([0.5, 3.9])
    R = jo.local_scattering(6, angle, spread, spacing=spacing)
    assert isinstance(R, jax.Array) and R.shape == (3, 2, 6, 6)
    np.testing.assert_allclose(np.asarray(R)[2, 1, :, 0], integral(6, 2, 0.2, 3.9), atol=1e-13)
    traced = jax.vmap(lambda a, s, d: jo.local_scattering(6, a, s, spacing=d), (0, None, None))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(quickly(traced)(angle, spread, spacing), R, atol=1e-13)


def test_a_bad_traced_value_spoils_only_its_matrix():
    angle, spread = np.array([0, np.nan, 0, 0]), np.array([0.1, 0.1, -0.1, 0.1])
    traced = quickly(lambda a, s, d: jo.local_scattering(3, a, s, spacing=d))
    R = np.asarray(traced(angle, spread, np.array([0.5, 0.5, 0.5, 4.1])))
    assert np.isfinite(R[0]).all() and np.isnan(R[1:]).all()


def test_derivatives():
    def entries(x):
        R = jo.local_scattering(5, x["angle"], x["spread"], spacing=x["spacing"])
        return R.real + 2 * R.imag

    assert_derivatives_match(entries, {"angle": 0.4, "spread": 0.15, "spacing": 0.6})


@pytest.mark.slow
def test_a_long_array_in_single_precision_is_still_a_correlation(float32):
    angle = np.linspace(-1.5, 1.5, 4, dtype=np.float32)
    R = np.asarray(quickly(lambda angle: jo.local_scattering(256, angle, 0.0))(angle))
    assert R.dtype == np.complex64
    np.testing.assert_allclose(R[:, :, 0], [integral(256, float(a), 0) for a in angle], atol=3e-6)
    jo.Channel.downlink(np.zeros((4, 256)), 1, 1, R)  # it refuses negative eigenvalues


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"antennas": 0}, "antennas must be at least 1"),
        ({"antennas": 2.5}, "antennas must be a whole number"),
        ({"angle": [0, np.inf]}, r"angle must be finite.*angle\[1\]"),
        ({"angle": 1j}, "angle must be real"),
        ({"spread": -0.1}, r"spread must be finite and not negative \(in radians\)"),
        ({"spacing": -1}, r"spacing must be finite and not negative \(in wavelengths\)"),
        ({"angle": [0, 1], "spread": [0, 1, 2]}, r"do not broadcast: angle \(2,\), spread \(3,\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jo.local_scattering(**{"antennas": 4, "angle": 0, "spread": 0.1} | arguments)
