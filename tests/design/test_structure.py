"""Designs whose optimum has the structure of uplink–downlink duality: close users, large cells."""

import dataclasses

import jax
import numpy as np
import pytest
from problems import complex_normal, quickly, stored_downlink

import jaxoutage as jo
from experiments.massive_mimo import problems as large
from jaxoutage._design.baselines.random_beams import random_beams
from jaxoutage._design.public import solve
from jaxoutage._design.searches.starts import needs_race
from jaxoutage._model.lanes import LaneChannel
from jaxoutage._model.layout import Layout


def line_of_sight(degrees, antennas):
    return np.exp(1j * np.pi * np.sin(np.deg2rad(degrees))[..., None] * np.arange(antennas))


def excess_db(links, rates, error_var=0.0):
    """Of `minimize_power` over the optimum for a known channel."""
    design = jo.minimize_power(jo.Channel.downlink(links, 1, error_var), rates[:, None, None], 0.05)
    assert design.converged.all() and np.all(design.outage <= 0.05)
    best = [large.least_known_power(h, 2**rate - 1) for h, rate in zip(links, rates, strict=True)]
    return 10 * np.log10(np.asarray(design.total_power) / best)


def test_nearly_parallel_users_get_the_optimum():
    gaps, rates = np.array([[1.5, 3], [0.3, 2], [0.1, 2], [0.01, 4], [0.001, 0.5], [20, 1]]).T
    links = line_of_sight(gaps[:, None] * np.arange(3), 3)
    assert abs(excess_db(links, rates)).max() < 1e-3


@pytest.mark.slow
def test_four_and_twelve_users_in_line_of_sight_get_the_optimum():
    gaps, rates = np.array([[1.5, 3], [0.6, 3], [0.3, 2], [0.25, 2], [0.1, 2]]).T
    links = line_of_sight(gaps[:, None] * np.arange(4), 8)
    assert abs(excess_db(links, rates)).max() < 1e-3
    assert abs(excess_db(links[:1], rates[:1], error_var=1e-13)).max() < 1e-2
    links = line_of_sight(np.random.default_rng(0).uniform(-60, 60, (8, 12)), 16)
    assert abs(excess_db(links, np.full(8, 2.0))).max() < 1e-3


@pytest.mark.slow
def test_close_users_in_single_precision(float32):
    links = line_of_sight(np.array([[1.25], [1.5]]) * np.arange(4), 8)
    assert abs(excess_db(links, np.full(2, 3.0))).max() < 1e-2


def large_cell(draws, cells, each, antennas):
    estimate, cov, serving = large.draw(np.random.default_rng(0), draws, cells, each, antennas)
    channel = jo.Channel(estimate[:, :, :, None], 1.0, 1.0, cov, serving=serving, signal="true")
    return channel, [(h, c, serving) for h, c in zip(estimate, cov, strict=True)]


def test_the_duality_beams_are_those_of_the_classical_fixed_point():
    channel, draws = large_cell(2, 2, 2, 8)
    found = np.asarray(jo.duality_beams(channel, 1.5).tx)[..., 0]
    expected = np.array([large.duality_directions(*d, 2**1.5 - 1, steps=500) for d in draws])
    np.testing.assert_allclose(
        found, expected / np.linalg.norm(expected, axis=-1)[..., None], atol=1e-6
    )


def test_without_rates_the_duality_beams_give_the_best_common_sinr():
    links = complex_normal(np.random.default_rng(0), 3, 4)
    tx = np.asarray(jo.duality_beams(jo.Channel.downlink(links, 1.0, 0.0), power=30.0).tx)[..., 0]
    np.testing.assert_allclose((abs(tx) ** 2).sum(1), 10)
    # The common SINR within a budget is the inverse of a Perron root.
    gains = abs(links @ tx.T) ** 2 / 10
    coupling = (gains * (1 - np.eye(3)) + 1 / 30) / np.diag(gains)[:, None]
    sinr = 1 / abs(np.linalg.eigvals(coupling)).max()
    np.testing.assert_allclose(large.least_known_power(links, sinr), 30, rtol=1e-6)


def test_a_large_cell_races_only_if_its_estimates_are_poor_or_its_users_close():
    def races(links, error_var=0.0, has_power_control=True):
        channel = jo.Channel.downlink(links, 1, error_var)
        lanes = LaneChannel.of(channel, Layout.of(channel, (1,) * channel.users))
        return jax.jit(needs_race, static_argnums=1)(lanes, has_power_control)

    assert races(np.ones((1, 4, 8))) is None and races(np.ones((1, 30, 32))) is None
    # The users are orthogonal, with a gain of 32. In the last three draws, user 0 moves to user 1.
    links = np.tile(np.sqrt(32) * np.eye(3, 32), (7, 1, 1))
    links[4:, 0] = np.sqrt([[0.5], [0.2], [0.001]]) * links[0, 0]
    links[4:, 0] += np.sqrt([[0.5], [0.8], [0.999]]) * links[0, 1]
    links[3, 2] = 0
    errors = np.array([0.1, 0.3, 2, 0.1, 0.05, 0.05, 0])[:, None]
    np.testing.assert_array_equal(races(links, errors), [0, 1, 1, 1, 0, 1, 1])
    np.testing.assert_array_equal(races(links, errors, False), [0, 0, 1, 1, 0, 0, 1])


@pytest.mark.slow
def test_a_large_cell_needs_no_race_and_never_more_power_than_the_duality_beams():
    channel, _ = large_cell(3, 1, 8, 32)
    # The last draw is known only by its correlations, and so it races.
    known = np.array([1, 1, 0])[:, None, None]
    estimate, error = channel.estimate * known[..., None, None], 31 - 30.0 * known
    channel = dataclasses.replace(channel, estimate=estimate, error_var=error)
    rates = np.array([3, 3, 0.05])[:, None, None]
    design, raced = (jo.minimize_power(channel, rates, 0.05, starts=n) for n in (None, 6))
    rival = jo.allocate_power(channel, jo.duality_beams(channel, rates), rates, 0.05)
    assert design.converged.all() and np.all(design.total_power < rival.total_power)
    np.testing.assert_allclose(design.total_power, raced.total_power, rtol=1e-4)
    exact = jo.outage_probability(channel, design.beams, rates)
    assert np.all(exact <= 0.05) and np.all(exact > 0.0499)


@pytest.mark.slow
def test_max_min_equalises_the_rates_and_least_power_finds_no_better():
    links = np.sqrt(0.925) * complex_normal(np.random.default_rng(0), 40, 4, 4)
    channel = jo.Channel.downlink(links, 10**-3.5, 0.075)
    design = jo.design_beams(channel, 0.0127, objective="max_min", power_control=True, power=1)
    least = np.min(design.rates, (1, 2), keepdims=True)
    assert design.converged.all() and np.all(design.rates < least * 1.002)
    assert np.all(jo.minimize_power(channel, 1.003 * least, 0.0127).total_power > 1)


@pytest.mark.slow
@pytest.mark.parametrize("room", [1.0001, 1.02])
def test_caps_just_above_a_known_solution_are_met(room):
    channel, data = stored_downlink("two_cells")

    def solve(caps, seed=0):
        key = jax.random.key(seed)
        return jo.minimize_power(channel, data["rate"], data["eps"], power=caps, key=key)

    free = solve(np.inf)
    for known in (free, solve(np.asarray(free.power) * [0.9, np.inf], seed=5)):
        found = solve(np.asarray(known.power) * room)
        assert known.feasible.mean() > 0.5 and found.feasible[known.feasible].all()
        assert np.all(found.total_power <= known.total_power * 1.001)


@pytest.mark.slow
def test_converged_beams_are_stationary_and_stopped_ones_do_not_claim_it():
    channel = jo.random_channel(jax.random.key(1), 4, 3, 3, snr_db=20, k_factor=300, draws=8)
    design, early = (jo.design_beams(channel, 0.1, starts=1, rounds=n) for n in (None, 1))
    assert design.converged.all()
    assert np.all(early.sum_rate[early.converged] >= design.sum_rate[early.converged] * 0.999)
    slopes = quickly(jax.grad(lambda b: jo.outage_rate(channel, b, 0.1).sum()))(design.beams)
    for slope in jax.tree.leaves(jo.sphere.tangent(design.beams, slopes)):
        assert np.all(np.linalg.norm(slope, axis=-2).max((1, 2)) < 0.02 * design.sum_rate)


@pytest.mark.parametrize(("users", "antennas"), [(66, 2), (2, 260)])
def test_no_two_entries_of_a_large_random_start_are_the_same(users, antennas):
    layout = Layout((antennas,), (2,) * users, (2,) * users, (0,) * users, "true")
    beams = jax.jit(random_beams, static_argnums=(0, 2))(layout, jax.random.key(0), 2)
    phases = np.concatenate([np.angle(side).ravel() for side in beams])
    assert np.diff(np.sort(phases)).min() > 1e-12


def test_large_cells_that_need_a_race_are_scheduled_for_one(monkeypatch):
    run = solve.pipeline.run

    def cost_of_search(kernel, *arguments, **options):
        return arguments[4] if kernel is solve._searched else run(kernel, *arguments, **options)

    monkeypatch.setattr(solve.pipeline, "run", cost_of_search)
    estimate = complex_normal(np.random.default_rng(0), 2, 50, 16, 64)
    good, poor = (jo.minimize_power(jo.Channel.downlink(estimate, 1, e), 1, 0.1) for e in (0.01, 2))
    assert poor.draw_seconds == 16 * good.draw_seconds
