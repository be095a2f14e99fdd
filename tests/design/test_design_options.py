import dataclasses
import functools

import jax
import numpy as np
import optax
import pytest
from problems import (
    complex_normal,
    no_compilation,
    quickly,
    slow_but,
    stored,
    stored_beams,
    stored_channel,
)
from scipy import stats

import jaxoutage as jo

# Sharing the reference problems' shape lets these tests share their compiled code.
CHANNEL, EPS = stored_channel("paper_15db"), 0.1


def joint(channel):
    return jo.design_beams(channel, EPS)


@functools.cache
def plain():
    return joint(CHANNEL)


def like_the_reference(snr_db, k_factor):
    noise = np.reshape(4 / 10 ** (np.asarray(snr_db) / 10), (-1, 1))
    error = np.reshape(1 / np.asarray(k_factor), (-1, 1, 1))
    return jo.Channel(CHANNEL.estimate, noise, error, np.eye(2), np.eye(2))


@pytest.mark.slow
def test_one_user_takes_the_top_singular_vectors():
    link = complex_normal(np.random.default_rng(0), 3, 4)
    design = jo.design_beams(jo.Channel(link[None, None], 0.1, 0.02), EPS)
    left, values, right = np.linalg.svd(link)
    expected = np.log2(1 + values[0] ** 2 / (0.1 - 0.02 * np.log(EPS)))
    np.testing.assert_allclose(design.sum_rate, expected, rtol=1e-10)
    np.testing.assert_allclose(abs(right[0] @ design.beams.tx[0]), 1, rtol=1e-8)
    np.testing.assert_allclose(abs(left[:, 0].conj() @ design.beams.rx[0]), 1, rtol=1e-8)
    assert design.converged and "sum_rate" in repr(design)


TWO_USERS = complex_normal(np.random.default_rng(1), 4, 2, 2, 1, 2)


@functools.cache
def two_user_grid():
    """Signal and noncentrality [draw, user, angle 0, angle 1] for every useful pair of beams.

    With one receive antenna, a best beam lies between zero forcing and the matched filter.
    """
    own, cross = (TWO_USERS[:, rows, [0, 1], 0] for rows in ([0, 1], [1, 0]))
    own_norm, cross_norm = (np.linalg.norm(h, axis=-1)[..., None] for h in (own, cross))
    overlap = abs((own * cross.conj()).sum(-1))[..., None] / (own_norm * cross_norm)
    angle = np.arcsin(overlap) * np.linspace(0, 1, 300)
    signal = (own_norm * np.cos(np.arcsin(overlap) - angle)) ** 2
    leak = (cross_norm * np.sin(angle)) ** 2
    signals = np.broadcast_arrays(signal[:, 0, :, None], signal[:, 1, None, :])
    return np.stack(signals, 1), [leak[:, 1, None, :], leak[:, 0, :, None]]


def exhaustive_rates(eps):
    signals, leaks = two_user_grid()
    q = [stats.ncx2.isf(e, 4, 2 * b / 0.05 + 1e-300) for e, b in zip(eps, leaks, strict=True)]
    return np.log2(1 + signals / (0.025 * np.stack(np.broadcast_arrays(*q), 1) + 0.1))


@pytest.mark.parametrize("objective", slow_but(["sum", "max_min"], "max_min"))
def test_two_users_match_an_exhaustive_search(objective):
    eps, weights = np.array([0.2, 0.01]), np.array([1.0, 2.0])
    design = jo.design_beams(
        jo.Channel(TWO_USERS, 0.1, 0.05),
        eps[:, None],
        objective=objective,
        weights=weights[:, None],
    )
    combine = np.sum if objective == "sum" else np.min
    best = combine(exhaustive_rates(eps) * weights[:, None, None], 1).max((1, 2))
    found = combine(np.asarray(design.rates)[..., 0] * weights, 1)
    assert np.all(found >= best * (1 - 1e-4)) and np.all(found <= best * (1 + 2e-3))
    np.testing.assert_allclose(design.history[:, -1], found, rtol=1e-12)
    np.testing.assert_allclose(design.outage[0, :, 0], eps)


def test_minimize_outage_is_the_dual_of_max_min():
    channel = jo.Channel(TWO_USERS, 0.1, 0.05)
    for eps in (0.3, 1e-6):
        rate = exhaustive_rates([eps, eps]).min(1).max((1, 2))[:, None, None]
        design = jo.minimize_outage(channel, rate)
        exact = jo.outage_probability(channel, design.beams, rate)
        np.testing.assert_allclose(design.outage, exact, rtol=1e-9)
        worst = exact.max((1, 2))
        assert np.all(worst <= eps * 1.005) and np.all(worst >= eps * 0.9)
        np.testing.assert_allclose(design.history[:, -1], worst, rtol=1e-9)
        assert np.all(np.diff(design.history) <= 0)


@pytest.mark.parametrize("snr_db", [-10, 25, 60])
@pytest.mark.parametrize("k_factor", [1, 1e3, 1e6])
def test_joint_needs_no_tuning(snr_db, k_factor):
    channel = like_the_reference(snr_db, k_factor)
    design = joint(channel)
    for baseline in (jo.max_sinr, jo.robust_max_sinr):
        rival = jo.outage_rate(channel, baseline(channel), EPS).sum((1, 2))
        assert np.all(design.sum_rate >= rival * (1 - 1e-9))
    for baseline in (jo.interference_alignment, jo.wmmse):
        rival = jo.outage_rate(channel, baseline(channel), EPS).sum((1, 2))
        assert design.sum_rate.mean() >= rival.mean() * (1 - 1e-6)
    assert design.converged.mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "k_factor", "share"), [(40, 1e4, 0.995), (60, 1e6, 0.99)])
def test_joint_mostly_finds_the_better_aligned_solution(snr_db, k_factor, share):
    """These channels have two, and about one draw in eight ends at the other."""
    found, best = [], []
    for more in [CHANNEL.estimate, *complex_normal(np.random.default_rng(3), 7, 24, 3, 3, 2, 2)]:
        channel = dataclasses.replace(like_the_reference(snr_db, k_factor), estimate=more)
        aligned = (jo.interference_alignment(channel, key=jax.random.key(n)) for n in range(10))
        best.append(np.max([jo.outage_rate(channel, b, EPS).sum((1, 2)) for b in aligned], 0))
        found.append(joint(channel).sum_rate)
    assert np.mean(found) >= share * np.mean(best)


def test_scale_and_order_change_nothing_and_do_not_recompile():
    expected, channel = plain().sum_rate[::-1], stored_channel("paper_15db", 1e-7)[::-1]
    with no_compilation():
        design = joint(channel)
    np.testing.assert_allclose(design.sum_rate, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_users_optimizer_never_ends_below_init_and_admits_to_stopping_short():
    init = stored_beams("paper_15db", "best")
    options = {"init": init, "optimizer": optax.adam(0.05), "starts": 2, "rounds": 2}
    design = jo.design_beams(CHANNEL, EPS, **options)
    best = stored("paper_15db")["best_rates"].sum((1, 2))
    assert np.all(design.sum_rate >= best - 1e-8) and design.history.shape == (24, 3)

    poor = jo.design_beams(like_the_reference(60, 1e6), EPS, **options)
    still_rising = poor.history[:, 2] > poor.history[:, 1] * (1 + 1e-5)
    assert still_rising.any() and not poor.converged[still_rising].any()


def test_a_nan_draw_spoils_no_other():
    spoilt = jax.tree.map(lambda x: x.at[3].set(np.nan), CHANNEL)
    design = joint(spoilt)
    assert np.isnan(design.rates[3]).all() and np.isnan(design.beams.tx[3]).all()
    assert not design.converged[3]
    np.testing.assert_allclose(np.delete(design.sum_rate, 3), np.delete(plain().sum_rate, 3))


def test_an_empty_batch():
    design = jo.design_beams(CHANNEL[:0], EPS)
    assert design.history.shape == (0, 31)
    assert jo.outage_rate(CHANNEL[:0], design.beams, EPS).shape == (0, 3, 1)


@pytest.mark.slow
def test_the_gradient_of_a_design_is_that_of_its_optimum():
    def best_rate(error_var):
        channel = jo.Channel(TWO_USERS, 0.1, error_var)
        return jo.design_beams(channel, EPS, tolerance=1e-12).sum_rate.sum()

    both = quickly(jax.value_and_grad(best_rate))
    difference = (both(0.0501)[0] - both(0.0499)[0]) / 2e-4
    np.testing.assert_allclose(both(0.05)[1], difference, rtol=1e-4)


@pytest.mark.slow
def test_unequal_users_keep_to_their_antennas_streams_and_budgets():
    rng = np.random.default_rng(2)
    blocks = [[complex_normal(rng, nr, nt) for nt in (1, 3, 2)] for nr in (2, 3, 1)]
    channel = jo.Channel(blocks, 0.1, 0.01)
    budgets = np.array([0.5, 3.0, 0.0])
    design = jo.design_beams(channel, EPS, streams=(1, 2, 1), power_control=True, power=budgets)
    tx, rx = np.asarray(design.beams.tx), np.asarray(design.beams.rx)
    assert not (tx[0, 1:].any() or tx[0, :, 1].any() or tx[2].any() or rx[0, 2].any())
    assert np.all((abs(tx) ** 2).sum((1, 2)) <= budgets * (1 + 1e-12))
    np.testing.assert_allclose(design.rates, jo.outage_rate(channel, design.beams, EPS), atol=1e-9)
    assert np.all(design.rates[1] > 1)

    junk = np.where(channel.estimate == 0, 7, channel.estimate)
    padded = jo.Channel(junk, 0.1, 0.01, rx_antennas=(2, 3, 1), tx_antennas=(1, 3, 2))
    again = jo.design_beams(padded, EPS, streams=(1, 2, 1), power_control=True, power=budgets)
    np.testing.assert_array_equal(again.rates, design.rates)


@pytest.mark.slow
def test_sixteen_users_with_eight_antennas_and_two_streams():
    channel = jo.random_channel(jax.random.key(0), 16, 8, 8, snr_db=20, k_factor=100)
    design = jo.design_beams(channel, EPS, streams=2, starts=2)
    assert design.sum_rate > design.history[0] > 0 and np.isfinite(design.rates).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"streams": 3}, "streams is 3, above"),
        ({"algorithm": "best"}, "algorithm"),
        ({"algorithm": "svd", "power_control": True}, "power_control does not apply"),
        ({"power": 2}, "power_control=True"),
        ({"power_control": True, "power": -1}, "power.*negative"),
        ({"weights": 0}, "weights"),
        ({"starts": 0}, "starts"),
        ({"optimizer": "adam"}, "optimizer"),
        ({"init": jo.Beams(*np.ones((2, 3, 2, 2)))}, "streams=2"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jo.design_beams(CHANNEL, EPS, **options)


def test_max_min_does_not_stop_where_only_its_smoothing_is_at_an_optimum():
    eps, weights = np.array([[0.2], [0.01]]), np.array([[1.0], [2.0]])
    for rounding in 1e-13 * np.arange(10):
        channel = jo.Channel(TWO_USERS, 0.1 * (1 + rounding), 0.05)
        assert jo.design_beams(channel, eps, objective="max_min", weights=weights).converged[0]
