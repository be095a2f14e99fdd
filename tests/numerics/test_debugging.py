"""JAX's debugging switches, which users turn on for their own code, leave valid calls alone."""

import contextlib

import jax
import numpy as np
import pytest
from problems import complex_normal, random_correlation, slow_but

import jaxoutage as jo

RNG = np.random.default_rng(0)
LINKS, TX = complex_normal(RNG, 2, 2, 3, 3)
CORRELATION, KEY = random_correlation(RNG, 3), jax.random.key(0)


@contextlib.contextmanager
def strict(transfers="disallow"):
    with (
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard(transfers),
    ):
        yield


def cell(links=LINKS):
    return jo.Channel.downlink(links, 0.1, 0.002)


def beams(tx=TX):
    return jo.Beams(tx[..., None], np.ones((3, 1, 1)))


def pairs():
    return jo.random_channel(KEY, 3, 2, 2, snr_db=20, k_factor=30, correlation=0.5, draws=2)


def law(links=LINKS, tx=TX):
    return (jo.Gaussian(links, CORRELATION / 100) @ tx).sinr(np.arange(3), noise_var=0.1)


PLAIN = {
    "tails": lambda: jo.quadform.sf([1.0, 2.0], [1.0, 0.5], [0.0, 1.0]),
    "channels": lambda: (pairs()[0], cell()[[1, 0]], beams()[0]),
    "outage": lambda: jo.outage_probability(cell(), beams(), 1.0),
    "least power": lambda: jo.minimize_power(cell(), 2, 0.1).total_power,
    "design": lambda: jo.design_beams(pairs(), 0.1, key=KEY).sum_rate,
    "baseline": lambda: jo.zero_forcing(cell(), regularization=0.1),
    "simulation": lambda: jo.simulate_outage(KEY, cell(), beams(), 1.0, samples=100),
    "from_gaussian": lambda: jo.quadform.from_gaussian(LINKS, CORRELATION, CORRELATION),
    "pilots": lambda: jo.estimated_channel(KEY, jo.local_scattering(3, np.ones((2, 1)), 0.1), 9, 1),
    "law": lambda: law().ppf(0.05),
    "minimize": lambda: jo.minimize(lambda x, _: (x @ x, x - 1), np.ones(2)).value,
}
TRACED = {
    "tails": lambda h, _: jo.quadform.isf(0.1, abs(h), 1.0),
    "rate": lambda h, tx: jo.outage_rate(cell(h), beams(tx), 0.1),
    "outage": lambda h, tx: jo.outage_probability(
        jo.Channel(h[..., None, None], 0.1, 0.1), jo.Beams(*[tx[..., :1, None]] * 2), 0.1
    ),
    "allocation": lambda h, _: (
        jo.allocate_power(cell(h), jo.zero_forcing(cell(h)), 1, 0.1).total_power
    ),
    "law": lambda h, tx: law(h, tx).logsf(0.1),
    "sphere": lambda h, tx: jo.smooth_max(abs(jo.sphere.retract(h, jo.sphere.tangent(h, tx))), 9),
}


@pytest.mark.parametrize("name", slow_but(PLAIN, "tails", "least power"))
def test_plain_calls(name):
    with strict():
        found = PLAIN[name]()
    for value, expected in zip(*map(jax.tree.leaves, (found, PLAIN[name]())), strict=True):
        np.testing.assert_array_equal(value, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACED)
def test_gradients_of_a_jitted_function(name):
    """JAX applies our derivative rules only after our own call has returned."""
    total = jax.jit(lambda *both: TRACED[name](*both).sum())
    with strict("allow"):
        text = jax.jit(jax.vmap(jax.grad(total))).lower(LINKS, TX).as_text()
    assert "stablehlo" in text


@pytest.mark.slow
def test_an_eager_gradient_meets_no_nan():
    with strict("allow"):
        slopes = jax.grad(lambda tx: TRACED["rate"](LINKS, tx).sum())(TX)
    assert np.isfinite(slopes).all()
