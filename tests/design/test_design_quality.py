"""The designs on the reference problems, against the best that a long independent search found."""

import functools

import numpy as np
import pytest
from problems import (
    NAMES,
    PAPER_SIZED,
    assert_simulation_confirms,
    optimized,
    slow_but,
    stored,
    stored_beams,
    stored_channel,
)

import jaxoutage as jo


@functools.cache
def designed(name, **options):
    streams, eps = stored(name)["best_tx"].shape[-1], stored(name)["eps"]
    return jo.design_beams(stored_channel(name), eps, streams=streams, **options)


def assert_honest(name, design):
    channel, eps = stored_channel(name), stored(name)["eps"]
    np.testing.assert_allclose(design.rates, jo.outage_rate(channel, design.beams, eps), atol=1e-9)
    np.testing.assert_allclose(design.outage, eps * (design.rates > 0))
    exact = jo.outage_probability(channel, design.beams, design.rates)
    np.testing.assert_allclose(design.outage, exact, rtol=1e-10)
    np.testing.assert_allclose(design.history[:, -1], design.sum_rate, rtol=1e-12)
    assert np.all(np.diff(design.history) >= 0)
    assert design.converged.mean() > 0.9


@pytest.mark.parametrize("name", slow_but(NAMES, *PAPER_SIZED))
def test_joint_reaches_the_best_known(name):
    design, data = designed(name), stored(name)
    assert design.sum_rate.mean() >= 0.995 * data["best_rates"].sum((1, 2)).mean()
    assert np.all(design.sum_rate >= data["max_sinr_rates"].sum((1, 2)))
    assert design.history[:, 0].mean() < 0.999 * design.history[:, 1].mean()
    np.testing.assert_allclose(np.linalg.norm(design.beams.tx, axis=-2), 1, rtol=1e-12)
    assert_honest(name, design)
    first = design[0]
    if data["eps"] > 1e-3:
        assert_simulation_confirms(stored_channel(name)[0], first.beams, first.rates, first.outage)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_power_control_reaches_the_best_known(name):
    design = designed(name, power_control=True)
    assert design.sum_rate.mean() >= 0.99 * stored(name)["powered_sum_rate"].mean()
    spent = (abs(design.beams.tx) ** 2).sum((-2, -1))
    assert np.all(spent <= design.rates.shape[-1] * (1 + 1e-12))
    assert_honest(name, design)


@pytest.mark.slow
def test_power_control_switches_streams_off():
    design = designed("poor_csi", power_control=True)
    silent = ~np.any(design.beams.tx, axis=-2)
    assert silent.any()
    np.testing.assert_array_equal(np.asarray(design.rates)[silent], 0)


def alternating(name, **options):
    data, start = stored(name), stored_beams(name, "max_sinr")
    design = jo.design_beams(
        stored_channel(name),
        data["eps"],
        streams=start.tx.shape[-1],
        algorithm="alternating",
        init=start,
        **options,
    )
    assert np.all(np.diff(design.history) >= 0)
    assert np.all(design.rates >= data["max_sinr_rates"] - 1e-6)
    assert design.sum_rate.mean() > data["max_sinr_rates"].sum((1, 2)).mean()
    if "alternating_rates" in data:
        assert design.rates.mean() >= 0.995 * data["alternating_rates"].mean()
    return design


@pytest.mark.parametrize("name", slow_but(NAMES, "paper_25db"))
def test_alternating_matches_the_papers_table(name):
    assert_honest(name, alternating(name))


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER_SIZED)
def test_the_optimised_programs_do_as_well(name):
    with optimized():
        design = jo.design_beams(stored_channel(name), stored(name)["eps"])
        assert_honest(name, alternating(name))
    assert design.sum_rate.mean() >= 0.995 * stored(name)["best_rates"].sum((1, 2)).mean()
    assert_honest(name, design)


@pytest.mark.slow
@optimized()
def test_alternating_does_not_depend_on_the_batch():
    """Its many small decisions would amplify any difference in rounding."""
    some = (stored_channel("paper_25db")[5:12], stored_beams("paper_25db", "max_sinr")[5:12])
    design = jo.design_beams(some[0], 0.1, algorithm="alternating", init=some[1])
    np.testing.assert_allclose(design.rates, alternating("paper_25db").rates[5:12], atol=1e-9)


@pytest.mark.slow
def test_alternating_works_on_the_series_alone():
    design = alternating("poor_csi", method="series", terms=80)
    exact = jo.outage_rate(stored_channel("poor_csi"), design.beams, stored("poor_csi")["eps"])
    np.testing.assert_allclose(design.rates, exact, atol=1e-6)


@pytest.mark.slow
def test_joint_in_single_precision_at_physical_scale(float32):
    data = stored("wifi")
    streams = data["best_tx"].shape[-1]
    design = jo.design_beams(stored_channel("wifi"), data["eps"], streams=streams)
    assert design.rates.dtype == np.float32
    assert design.sum_rate.mean() >= 0.995 * data["best_rates"].sum((1, 2)).mean()
