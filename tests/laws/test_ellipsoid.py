"""The ranges over an `Ellipsoid`, against closed forms and a search of the set."""

import jax
import numpy as np
import pytest
from problems import assert_derivatives_match, complex_normal
from receivers import ROW, SIGNAL, parameters
from scipy import optimize

import jaxoutage as jo

FORM = np.array([[1, 0.5j, 0], [-0.5j, -0.7, 0.2], [0, 0.2, 0.1]])


def heard(point):
    matrix = point["root"] @ point["root"].conj().mT
    return (jo.Ellipsoid(point["mean"], matrix)[:, None] @ point["W"])[:, 0]


def ranges(point):
    y = heard(point)
    return {
        "sinr": y.sinr(SIGNAL, point["weights"], noise_var=point["noise"]),
        "power": y.power(point["weights"]),
        "quadratic": y.quadratic(FORM),
    }


def searched(kind, point, row, side):
    """The best of a few local searches, over a sphere with one more dimension than the ball."""
    mean, root, beams, weights, noise = (point[name][row] for name in point)

    def value(x):
        y = (mean + root @ (x[:6] / np.linalg.norm(x)).view(complex)) @ beams
        powers = weights * abs(y) ** 2
        if kind == "sinr":
            own = SIGNAL[row]
            return side * abs(y[own]) ** 2 / (powers.sum() - powers[own] + noise)
        return side * (powers.sum() if kind == "power" else (y.conj() @ FORM @ y).real)

    starts = sorted(np.random.default_rng(0).normal(size=(100, 7)), key=value)[:2]
    return side * min(optimize.minimize(value, x, tol=1e-9).fun for x in starts)


@pytest.mark.parametrize("kind", ["sinr", "power", "quadratic"])
def test_extremes_are_close_and_on_the_safe_side(kind):
    point = parameters()
    found = ranges(point)[kind]
    for side, ends in ((1, found.min()), (-1, found.max())):
        best = np.array([searched(kind, point, row, side) for row in range(len(ends))])
        assert np.all(side * (best - np.asarray(ends)) >= 0)
        np.testing.assert_allclose(ends, best, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(("double", "unit"), [(True, 1e-60), (False, 1e-6)])
def test_balls_have_closed_forms_in_any_units(double, unit):
    radius = np.array([0, 1e-6, 0.3, 0.99, 1.5])
    with jax.enable_x64(double):
        ball = jo.Ellipsoid(unit * np.array([1j, 0, 0]), radius=unit * radius)
        alone = ball.sinr(0, 0, noise_var=0.1 * unit**2)
        low, high = np.asarray(alone.min(), float), np.asarray(alone.max(), float)
        hard = np.asarray(ball.sinr(0, noise_var=1e-4 * unit**2).min(), float)
    exact = 10 * np.maximum(1 - radius, 0) ** 2, 10 * (1 + radius) ** 2
    assert np.all(low <= exact[0]) and np.all(high >= exact[1])
    np.testing.assert_allclose([low, high], exact, rtol=1e-6 if double else 1e-3)
    # The interferers have no mean, which is the hard case. The error along the signal is t.
    t = np.minimum(radius**2 + 1e-4, radius)
    exact = np.maximum(1 - t, 0) ** 2 / (radius**2 - t**2 + 1e-4)
    assert np.all(hard <= exact)
    np.testing.assert_allclose(hard, exact, rtol=1e-3)


def test_ratios_with_no_bound():
    ball = jo.Ellipsoid([[1, 0.1, 0], [0, 1, 1], [1, 0, 0]], np.diag([0, 1, 1]))
    found = ball.sinr(0, [[1], [1], [0]], noise_var=0)
    np.testing.assert_array_equal(found.max(), [np.inf, 0, np.inf])
    np.testing.assert_allclose(found.min(), [1 / 1.21, 0, np.inf], rtol=1e-6)
    np.testing.assert_array_equal(found[1:].min(), [0, np.inf])


@pytest.mark.parametrize("kind", ["sinr", pytest.param("quadratic", marks=pytest.mark.slow)])
def test_derivatives(kind):
    point = parameters()
    point["weights"][ROW["cancelled stream"]] = point["noise"][ROW["no noise"]] = 0.2
    point["mean"][ROW["no estimate"]] = 1

    def ends(point):
        found = ranges(point)[kind]
        return found.min() + 0.1 * found.max()

    assert_derivatives_match(ends, point, directions=1)


def test_it_shares_the_algebra_of_a_gaussian_and_samples_its_set():
    rng = np.random.default_rng(0)
    centre, beams, radius = complex_normal(rng, 3, 3), complex_normal(rng, 3, 4), [0.1, 0.2, 0.3]
    ball, normal = jo.Ellipsoid(centre, radius=radius), jo.Gaussian(centre, var=np.c_[radius] ** 2)
    found, expected = ((2j * h.conj() + 1)[::-1] @ beams for h in (ball, normal))
    np.testing.assert_allclose(found.center, expected.mean)
    np.testing.assert_allclose(found.matrix, expected.cov)
    distances = np.linalg.norm(ball.sample(jax.random.key(0), 4000) - centre, axis=-1) / radius
    assert distances.max() <= 1 and abs(np.mean(distances**6) - 0.5) < 0.02


def test_bad_arguments_are_refused_with_the_cure():
    ball = jo.Ellipsoid(np.ones((2, 3)), radius=1)
    for call, message in [
        (lambda: jo.Ellipsoid(np.ones(3)), "either"),
        (lambda: jo.Ellipsoid(np.ones(3), 0.1), "radius="),
        (lambda: jo.Ellipsoid(np.ones(3), FORM), "semidefinite"),
        (lambda: jo.Ellipsoid(np.ones(3), radius=-1), "radius must be"),
        (lambda: jo.Ellipsoid(np.ones((2, 3)), radius=np.ones(3)), "do not broadcast"),
        (lambda: ball + ball, "not an ellipsoid"),
        (lambda: jo.independent_sum([ball, ball]), "not an ellipsoid"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
