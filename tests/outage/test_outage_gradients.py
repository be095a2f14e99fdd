import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_derivatives_match, complex_normal, quickly

import jaxoutage as jo


def hard_points(streams):
    """Four draws: generic, orthonormal beams, exactly aligned beams, and known links."""
    rng, size = np.random.default_rng(streams), 2 * streams
    point = {
        "estimate": complex_normal(rng, 4, 2, 2, size, size),
        "noise": np.full((4, 2), 0.3),
        "error": np.full((4, 2, 2), 0.2),
        "tx_root": np.tile(np.eye(size, dtype=complex), (4, 1, 1, 1, 1)),
        "rx_root": complex_normal(rng, 4, 2, 2, size, size) / np.sqrt(size),
        "tx": np.linalg.qr(complex_normal(rng, 4, 2, size, streams))[0],
        "rx": complex_normal(rng, 4, 2, size, streams),
    }
    point["tx"][0] = complex_normal(rng, 2, size, streams)
    point["tx_root"][0] += 0.3 * complex_normal(rng, size, size)
    point["tx"][2] = point["rx"][2] = np.eye(size, streams)
    point["estimate"][2] *= np.eye(2)[..., None, None] * np.eye(size)
    point["error"][3] *= [[0, 1], [1, 0]]
    return point


def model(point):
    corr = (point[side] @ point[side].conj().mT for side in ("tx_root", "rx_root"))
    channel = jo.Channel(point["estimate"], point["noise"] ** 2, point["error"] ** 2, *corr)
    return channel, jo.Beams(point["tx"], point["rx"])


@pytest.mark.parametrize("streams", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_rate_gradients(streams):
    def rate(point):
        return jo.outage_rate(*model(point), point["eps"])

    point = {**hard_points(streams), "eps": np.full((2, streams), 0.1)}
    assert_derivatives_match(rate, point, apart=streams == 1)


@pytest.mark.parametrize("streams", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_outage_gradients(streams):
    point = hard_points(streams)
    rates = jo.outage_rate(*model(point), 0.1)

    def outage(point):
        return jo.outage_probability(*model(point), rates * point["share"])

    assert_derivatives_match(outage, {**point, "share": np.ones((2, streams))}, step=2e-5)


@pytest.mark.slow
def test_chernoff_gradients():
    point = hard_points(1)
    rates = jo.outage_rate(*model(point), 0.01)
    assert_derivatives_match(lambda p: jo.chernoff_bound(*model(p), rates), point, step=2e-5)


def test_gradients_are_finite_at_the_edges():
    """A stream switched off, every link known, rate 0, and a rate above the noise limit."""
    point = hard_points(1)
    point["tx"][0, 0] = 0
    point["error"][1] = 0
    rate = np.array([1, 1, 0, 50.0])[:, None, None]

    def both(point):
        return jnp.sum(
            jo.outage_probability(*model(point), rate) + jo.outage_rate(*model(point), 0.1)
        )

    gradient = quickly(jax.grad(both))(point)
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())
    assert np.any(gradient["tx"][1])


def test_a_nan_draw_spoils_no_other_value_or_shared_gradient():
    point = hard_points(1)

    @quickly
    def good_draws(estimate, tx):
        def rates(tx):
            rates = jo.outage_rate(*model({**point, "estimate": estimate, "tx": tx}), 0.1)
            return rates[1:].sum(), rates

        return jax.grad(rates, has_aux=True)(tx)

    # JAX may still be reading the estimate when it is changed.
    clean = jax.block_until_ready(good_draws(point["estimate"], point["tx"][0]))
    point["estimate"][0, 0, 1, 0, 0] = np.nan
    gradient, rates = good_draws(point["estimate"], point["tx"][0])
    assert np.isnan(rates[0]).all()
    np.testing.assert_allclose(rates[1:], clean[1][1:], rtol=1e-12)
    np.testing.assert_allclose(gradient, clean[0], rtol=1e-10)
