"""Base stations with several users, and the true signal: baselines, budgets and designs."""

import dataclasses

import jax
import numpy as np
import pytest
from problems import (
    NAMES,
    assert_simulation_confirms,
    complex_normal,
    random_correlation,
    slow_but,
    stored,
    stored_beams,
    stored_channel,
    stored_downlink,
)

import jaxoutage as jo

LINKS = complex_normal(np.random.default_rng(0), 3, 4)
CELL = jo.Channel.downlink(LINKS, 0.1, 0.02)


def columns(beams):
    return np.asarray(beams.tx)[..., 0].T


def assert_parallel(found, expected):
    expected = expected / np.linalg.norm(expected, axis=0)
    np.testing.assert_allclose(abs((found.conj() * expected).sum(0)), 1, rtol=1e-10)


def regularized(loading):
    return LINKS.conj().T @ np.linalg.inv(LINKS @ LINKS.conj().T + loading * np.eye(3))


def test_the_precoders_follow_their_definitions():
    assert_parallel(columns(jo.maximum_ratio(CELL)), LINKS.conj().T)
    assert_parallel(columns(jo.zero_forcing(CELL)), np.linalg.pinv(LINKS))
    assert_parallel(columns(jo.zero_forcing(CELL, regularization=0.7)), regularized(0.7))
    design = jo.design_beams(CELL, 0.1, algorithm="regularized_zero_forcing")
    assert_parallel(columns(design.beams), regularized(0.1 + 3 * 0.02))
    assert_parallel(columns(jo.max_sinr(CELL)), regularized(0.1))


def test_the_regularization_may_have_batch_axes_and_a_value_for_each_user():
    loadings = np.array([[0.7, 0.7, 0.7], [0.1, 2.0, 0.5]])
    beams = jo.zero_forcing(CELL, regularization=loadings)
    assert beams.batch_shape == (2,)
    for found, loading in zip(beams, loadings, strict=True):
        assert_parallel(columns(found), regularized(loading))


def test_one_receive_antenna_needs_no_singular_value_decomposition():
    assert "svd" not in str(jax.make_jaxpr(jo.maximum_ratio)(CELL))


def test_leakage_counts_the_users_of_the_same_transmitter():
    heard = abs(LINKS @ columns(jo.maximum_ratio(CELL))) ** 2
    expected = 1 - np.trace(heard) / heard.sum()
    np.testing.assert_allclose(jo.leakage(CELL, jo.maximum_ratio(CELL)), expected)
    assert jo.leakage(CELL, jo.zero_forcing(CELL)) < 1e-20


def test_a_baseline_that_does_not_apply_says_so():
    crowded = jo.Channel.downlink(LINKS.T, 0.1, 0.02)
    with pytest.raises(ValueError, match=r"zero_forcing does not apply.*regularization"):
        jo.zero_forcing(crowded)
    with pytest.raises(ValueError, match="interference_alignment does not apply"):
        jo.interference_alignment(CELL)


CELLS = jo.random_channel(
    jax.random.key(0), 3, 1, (3, 2, 2), snr_db=10, k_factor=50, serving=(2, 0, 0), signal="true"
)


@pytest.mark.parametrize("function", [jo.maximum_ratio, jo.robust_max_sinr])
def test_budgets_belong_to_transmitters(function):
    power = (abs(np.asarray(function(CELLS, power=[3.0, 7.0, 0.5]).tx)) ** 2).sum((1, 2))
    np.testing.assert_allclose(power, [0.5, 1.5, 1.5])


def test_wmmse_ends_at_a_maximum_within_each_base_stations_budget():
    links, errors = np.asarray(CELLS.estimate)[:, [2, 0, 0], 0], np.asarray(CELLS.error_var)

    def objective(tx):
        heard = abs(np.einsum("kjt,jt->kj", links, tx)) ** 2
        whole = heard.sum(1) + errors[:, [2, 0, 0]] @ (abs(tx) ** 2).sum(1) + CELLS.noise_var
        return -np.log2(1 - heard.diagonal() / whole).sum()

    def loads(tx):
        power = (abs(tx) ** 2).sum(1)
        return np.array([power[0] / 0.5, *[power[1:].sum() / 3] * 2])

    beams = jo.wmmse(CELLS, iterations=2000, power_control=True, power=[3.0, 7.0, 0.5])
    tx = np.asarray(beams.tx)[..., 0]
    assert np.all(loads(tx) <= 1 + 1e-9)
    for nearby in tx + 1e-3 * complex_normal(np.random.default_rng(1), 100, 3, 3) * (tx != 0):
        within = nearby / np.sqrt(np.maximum(loads(nearby), 1))[:, None]
        assert objective(within) <= objective(tx) + 1e-9


def test_path_loss_and_fading_in_drawn_cells():
    loss = np.array([[0, 20], [10, 0]])
    channel = jo.random_channel(
        jax.random.key(0),
        *(2, 1, 4),
        snr_db=20,
        k_factor=50,
        draws=2000,
        serving=(0, 1),
        path_loss_db=loss,
        normalize=False,
    )
    gain = (abs(np.asarray(channel.estimate)) ** 2).mean((3, 4)) * 10 ** (loss / 10)
    np.testing.assert_allclose(gain.mean(0), 1, rtol=0.05)
    np.testing.assert_allclose(gain.var(0), 1 / 4, rtol=0.15)
    np.testing.assert_allclose(np.asarray(channel.error_var)[7], 10 ** (-loss / 10) / 50)
    np.testing.assert_allclose(channel.noise_var, 0.04)


@pytest.mark.parametrize("name", slow_but(["small", "poor_csi", "two_cells"], "small"))
def test_power_control_reaches_the_best_known(name):
    channel, data = stored_downlink(name)
    design = jo.design_beams(channel, data["eps"], power_control=True, power=data["budget"])
    assert design.sum_rate.mean() >= 0.995 * data["budget_rates"].sum() / len(design.sum_rate)
    assert np.all(design.power <= data["budget"] * (1 + 1e-12))
    rates = jo.outage_rate(channel, design.beams, data["eps"])
    np.testing.assert_allclose(design.rates, rates, atol=1e-9)
    assert_simulation_confirms(channel[0], design[0].beams, design[0].rates, design[0].outage)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_designs_for_the_true_signal_match_the_best_beams_known(name):
    channel = dataclasses.replace(stored_channel(name), signal="true")
    best, eps = stored_beams(name, "best"), stored(name)["eps"]
    theirs = np.asarray(jo.outage_rate(channel, best, eps)).sum((1, 2))
    design = jo.design_beams(channel, eps, streams=best.tx.shape[-1])
    assert design.signal == "true" and design.sum_rate.mean() >= 0.995 * theirs.mean()
    if name == "paper_15db":
        assert np.all(jo.design_beams(channel, eps, init=best).sum_rate >= theirs * (1 - 1e-10))


@pytest.mark.slow
def test_with_no_estimate_one_user_takes_the_strongest_eigenvector():
    correlation = random_correlation(np.random.default_rng(0), 4)
    channel = jo.Channel.downlink(np.zeros((1, 4)), 0.1, 1.0, correlation)
    design = jo.minimize_outage(channel, 2.0)
    expected = -np.expm1(-3 * 0.1 / np.linalg.eigvalsh(correlation)[-1])
    np.testing.assert_allclose(design.outage, expected, rtol=1e-8)


@pytest.mark.slow
def test_the_alternating_design_improves_a_downlink():
    design = jo.design_beams(CELL, 0.1, algorithm="alternating", rounds=10)
    start = jo.outage_rate(CELL, jo.max_sinr(CELL), 0.1)
    assert np.all(design.rates >= start - 1e-9) and design.sum_rate >= start.sum()
    np.testing.assert_allclose(design.rates, jo.outage_rate(CELL, design.beams, 0.1), atol=1e-9)
