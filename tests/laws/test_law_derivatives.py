"""Derivatives of the laws, and the laws under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_derivatives_match, complex_normal, quickly
from receivers import NAMES, ROW, law, parameters

import jaxoutage as jo

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("sinr", "ppf"),
        pytest.param("sinr", "logsf", marks=slow),
        pytest.param("power", "isf", marks=slow),
        ("power", "cdf"),
    ],
)
def test_derivatives_in_everything(kind, method):
    """Weights and noise at 0 can only rise, so their differences are one-sided."""
    point = parameters()
    first = np.full(len(NAMES), 0.2)
    point["first"] = first if method in ("ppf", "isf") else np.asarray(law(kind, point).ppf(first))
    point["weights"][ROW["general"], 1] = 1e-25

    def value(point):
        return getattr(law(kind, point), method)(point["first"])

    @quickly
    def derivatives(move):
        forward = jax.linearize(value, point)[1]
        gradient = jax.linear_transpose(forward, point)(np.ones(len(NAMES)))[0]
        along = sum((gradient[k] * move[k]).real.reshape(len(NAMES), -1).sum(1) for k in move)
        return forward(move), along

    rng, step = np.random.default_rng(0), 1e-5
    for name, start in point.items():
        way = (
            complex_normal(rng, *start.shape) if np.iscomplexobj(start) else rng.random(start.shape)
        )
        values = [np.asarray(value({**point, name: start + k * step * way})) for k in range(5)]
        expected = np.array([-25, 48, -36, 16, -3]) @ values / (12 * step)
        for found in derivatives({k: way if k == name else 0 * x for k, x in point.items()}):
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8, err_msg=name)


@slow
def test_derivatives_through_every_operation():
    rng = np.random.default_rng(0)
    shapes = {"mean": (2, 4), "W": (3, 2), "a": (2, 1), "b": (4,)}
    point = {name: complex_normal(rng, *shape) for name, shape in shapes.items()}

    def value(point):
        h = jo.Gaussian(point["mean"], var=point["var"]) * point["a"] - point["b"]
        y = (h.conj()[::-1, [3, 0, 1]] @ point["W"] / point["a"])[:, [1, 0, 1]]
        return y.sinr(np.arange(2), noise_var=0.1).logcdf(0.2)

    assert_derivatives_match(value, {**point, "var": rng.uniform(0.1, 0.3, 4)}, apart=True)


@slow
def test_derivatives_at_a_ceiling_and_of_a_known_channel():
    rng = np.random.default_rng(0)

    def value(beams):
        y = jo.Gaussian(np.ones((2, 2)), var=[[0.2], [0]]) @ beams
        return y.sinr(0, noise_var=0.1).isf(np.array([[0], [1e-40], [0.1]]))

    assert_derivatives_match(value, complex_normal(rng, 2, 3), tolerance=1e-5)


def test_vmap_and_invalid_traced_elements():
    """One program: a Jacobian under `vmap`, traced stream numbers, and every kind of bad value."""
    rng, count = np.random.default_rng(0), 9
    beams = complex_normal(rng, 4, 3)
    data = {"mean": complex_normal(rng, count, 2, 4), "var": np.full((count, 2, 4), 0.1)}
    data |= {"signal": np.tile([2, -3], (count, 1)), "weights": np.ones((count, 2, 3))}
    data |= {"noise": np.full((count, 2), 0.1), "p": np.full((count, 2), 0.1)}

    def value(beams, d):
        y = jo.Gaussian(d["mean"], var=d["var"]) @ beams
        return y.sinr(d["signal"], d["weights"], noise_var=d["noise"]).ppf(d["p"])

    def with_jacobian(beams, d):
        found, pullback = jax.vjp(lambda beams: value(beams, d), beams)
        return found, jax.vmap(pullback)(jnp.eye(2))[0]

    traced = jax.jit(jax.vmap(with_jacobian, (None, 0)))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = traced.lower(beams, data).as_text()
    assert "scatter" not in text
    program = quickly(traced)
    clean, slopes = jax.device_get(program(beams, data))
    np.testing.assert_allclose(clean, value(beams, data), rtol=1e-11)
    move = 1e-6 * complex_normal(rng, 4, 3)
    expected = (np.asarray(value(beams + move, data)) - value(beams - move, data)) / 2
    np.testing.assert_allclose((slopes * move).real.sum((2, 3)), expected, rtol=1e-6)

    bad = [("mean", np.nan), ("mean", np.inf), ("var", -1e-3), ("signal", 3), ("weights", -1)]
    for row, (name, number) in enumerate([*bad, ("noise", -1), ("p", 1.5), ("var", np.nan)]):
        data[name][(row, 0, 1)[: data[name].ndim]] = number
    found, spoilt = jax.device_get(program(beams, data))
    assert np.isnan(found[:-1, 0]).all()
    np.testing.assert_array_equal(found[:, 1], clean[:, 1])
    np.testing.assert_array_equal(spoilt[:, 1], slopes[:, 1])


@slow
def test_second_derivatives_are_nan_and_never_wrong():
    def value(scale):
        return jo.Gaussian(scale * np.ones(1), var=0.1).sinr(0, noise_var=1).logcdf(0.5)

    (_, slope), (same_slope, curvature) = quickly(
        lambda x: jax.jvp(jax.value_and_grad(value), (x,), (1.0,))
    )(1.0)
    assert np.isnan(curvature) and slope < 0
    np.testing.assert_allclose(same_slope, slope, rtol=1e-12)
