"""What the code lowers to for CUDA, at the widths and the number of draws that a GPU is given."""

import math
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxoutage as jo
from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._numerics import lanes
from jaxoutage._sweep.channels.capacity import bytes_per_draw, default_draws

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
PAIRS = {"users": 3, "rx_antennas": 4, "tx_antennas": 4}
CELLS = {"users": 4, "rx_antennas": 1, "tx_antennas": 4, "serving": (0, 1, 0, 1), "signal": "true"}


def design(algorithm):
    streams = 1 if algorithm == "zero_forcing" else 2
    return lambda channel, _: jo.design_beams(channel, 0.1, streams=streams, algorithm=algorithm)


def outage(channel, beams):
    return jo.outage_probability(channel, beams, 1.0).sum()


def best_rate(channel, _):
    return jo.design_beams(channel, 0.1, power_control=True).sum_rate.sum()


def least_power(channel, _):
    return jo.minimize_power(channel, 1.0, 0.1, power=2.0).total_power.sum()


def rate(channel, beams):
    return jo.outage_rate(channel, beams, 0.1).sum()


PROGRAMS = {
    **{name: (PAIRS, design(name)) for name in ALGORITHMS},
    "outage": (PAIRS, outage),
    "gradient": (PAIRS, jax.grad(outage, (0, 1))),
    "least_outage": (PAIRS, lambda channel, _: jo.minimize_outage(channel, 1.0)),
    "simulation": (PAIRS, lambda *both: jo.simulate_outage(KEY, *both, 1.0, samples=99)),
    "true_gradients": (CELLS, jax.grad(lambda *both: outage(*both) + rate(*both), (0, 1))),
    "design_gradient": (CELLS, jax.value_and_grad(best_rate)),
    "least_power_gradient": (CELLS, jax.value_and_grad(least_power)),
}
SINGLE = ["outage", "gradient", "joint", "alternating", "true_gradients"]


def cuda_program(name, double):
    sizes, function = PROGRAMS[name]
    one = jo.random_channel(KEY, **sizes, snr_db=20, k_factor=30)
    draws = default_draws("gpu", bytes_per_draw(one))

    def program(key):
        channel = jo.random_channel(
            key, **sizes, snr_db=20, k_factor=30, correlation=0.5, draws=draws
        )
        return jax.tree.leaves(
            function(channel, jo.svd_beams(channel, min(channel.rx_antennas[0], 2)))
        )

    with jax.enable_x64(double):
        return jax.jit(program).trace(KEY).lower(lowering_platforms=("cuda",)).as_text()


@pytest.fixture(scope="module", autouse=True)
def gpu_widths():
    """Widths follow the device, and JAX remembers what it traced with a CPU's."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lanes, "current_device", lambda: SimpleNamespace(platform="gpu"))
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.parametrize(
    ("name", "double"), [*((name, True) for name in PROGRAMS), *((name, False) for name in SINGLE)]
)
def test_nothing_is_serial_or_refused_on_a_gpu(name, double):
    text = cuda_program(name, double)
    assert "lapack" not in text and "callback" not in text
    assert ("xf64>" in text) == double
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "HIGHEST, HIGHEST" in product

    # XLA:GPU expands a scatter to a loop if it is wider than 64 bits or has several operands.
    scatters = re.findall(
        r'"stablehlo\.scatter"\((.*?)\).*?\}\) : .*? -> ([^\n]*)', text, re.DOTALL
    )
    assert len(scatters) == text.count('"stablehlo.scatter"')
    for operands, result in scatters:
        assert operands.count(",") == 2 and "complex<f64>" not in result
    assert scatters or name != "joint"
    assert "select_and_scatter" not in text

    for shape in re.findall(r"custom_call @cu\w+\(.*? : \(tensor<([\dx]+)x", text):
        assert math.prod(np.array(shape.split("x"), int)[:-2]) <= 32_000
