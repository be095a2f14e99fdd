import jax
import numpy as np
import pytest
from problems import NAMES, PAPER_SIZED, no_compilation, stored, stored_beams, stored_channel

import jaxoutage as jo

# The others repeat these with optimised programs, or at further sizes.
QUICK = ("path_loss", "two_streams")


@pytest.fixture(
    params=[n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in NAMES]
)
def name(request):
    if request.param in PAPER_SIZED:
        request.getfixturevalue("optimized")
    return request.param


def worst_miss(name, amplitude=1.0, **options):
    channel, data = stored_channel(name, amplitude), stored(name)
    misses = [
        jo.outage_rate(channel, stored_beams(name, which), data["eps"], **options)
        - data[f"{which}_rates"]
        for which in ("max_sinr", "best")
    ]
    return abs(np.array(misses)).max()


def test_rates_at_any_scale(name):
    assert worst_miss(name) <= 1e-8
    assert worst_miss(name, amplitude=1e-7) <= 1e-8


def test_rates_in_single_precision(name, float32):
    assert worst_miss(name) <= 1e-3
    assert worst_miss(name, amplitude=1e-7) <= 1e-3


@pytest.mark.slow
def test_rates_of_several_streams_when_optimised(optimized):
    assert worst_miss("two_streams") <= 1e-8


@pytest.mark.slow
def test_the_series_alone_answers_poor_estimates():
    assert worst_miss("poor_csi", method="series", terms=80) <= 1e-6


def test_the_stored_rates_have_the_stored_outage(name):
    data, channel, beams = stored(name), stored_channel(name), stored_beams(name, "max_sinr")
    outage = jo.outage_probability(channel, beams, data["max_sinr_rates"])
    np.testing.assert_allclose(outage, data["eps"], rtol=1e-6)


@pytest.mark.parametrize("name", ["paper_25db", "correlated"])
@pytest.mark.slow
def test_a_draw_is_the_same_among_40000(name, optimized):
    index = np.random.default_rng(0).integers(24, size=40_000)
    channel, beams = stored_channel(name)[index], stored_beams(name, "best")[index]
    rates = jo.outage_rate(channel, beams, stored(name)["eps"])
    assert abs(rates - stored(name)["best_rates"][index]).max() <= 1e-8


@pytest.mark.slow
def test_vmap_agrees_with_batching():
    channel, beams = stored_channel("correlated"), stored_beams("correlated", "best")
    rates = jax.vmap(jo.outage_rate, (0, 0, None))(channel, beams, stored("correlated")["eps"])
    assert abs(rates - stored("correlated")["best_rates"]).max() <= 1e-8


@pytest.mark.slow
def test_new_values_do_not_recompile(optimized):
    first, second = (
        (stored_channel(name), stored_beams(name, "best")) for name in ("paper_15db", "paper_25db")
    )
    jo.outage_rate(*first, 0.1), jo.outage_probability(*first, 1.0)
    with no_compilation():
        jo.outage_rate(*second, 0.2), jo.outage_probability(*second, 2)
