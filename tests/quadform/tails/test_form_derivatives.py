import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_derivatives_match, quickly

from jaxoutage import quadform

# Distinct, equal, partly equal, central, and with a known term. Both are squared before use, so
# that differences stay in the domain.
ROOT_WEIGHTS = np.sqrt([[3, 1, 0.3], [1, 1, 1], [2, 2, 0.4], [1, 1, 1], [2, 0, 0.5]])
MEANS = np.sqrt([[1, 0.5, 0.2], [2, 0.1, 0.5], [0.1, 1, 0.3], [0, 0, 0], [1, 0.5, 0.1]])


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("logsf", [2, 20]),
        pytest.param("logcdf", [2, 12], marks=pytest.mark.slow),
        pytest.param("logpdf", [2, 20], marks=pytest.mark.slow),
        ("isf", [0.05, 0.8]),
    ],
)
def test_first_derivatives(name, first):
    def function(point):
        return getattr(quadform, name)(point[0], point[1] ** 2, point[2] ** 2)

    assert_derivatives_match(function, (np.array(first, float)[:, None], ROOT_WEIGHTS, MEANS))


@pytest.mark.parametrize("rows", [slice(None), slice(1, 2)], ids=["many poles", "one pole"])
@pytest.mark.slow
def test_the_series_has_the_contours_gradient(rows):
    def gradient(method):
        def total(*args):
            return quadform.logsf(*args, method=method, terms=50).sum()

        return quickly(jax.grad(total, (0, 1, 2)))(7.0, ROOT_WEIGHTS[rows] ** 2, MEANS[rows] ** 2)

    for by_series, by_contour in zip(gradient("series"), gradient("contour"), strict=True):
        np.testing.assert_allclose(by_series, by_contour, rtol=1e-8)


def test_the_slope_at_zero_weight_and_zero_mean():
    def tail(point):
        weights, powers = jnp.array([2, point[0]]), jnp.array([point[1], 0.5])
        return quadform.sf(5.0, weights, powers, method="contour")

    step, at = 1e-4, quickly(tail)
    one_sided = [
        (4 * at(step * move) - at(2 * step * move) - 3 * at(0 * move)) / (2 * step)
        for move in np.eye(2)
    ]
    np.testing.assert_allclose(quickly(jax.grad(tail))(np.zeros(2)), one_sided, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives():
    def gradient(point):
        return jax.grad(lambda p: quadform.logsf(p[0], p[1:4], p[4:]))(point)

    assert_derivatives_match(gradient, np.array([9, 3, 1, 0.3, 1, 0.5, 0.2]))
