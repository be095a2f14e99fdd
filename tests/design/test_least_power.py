"""Least power, against a long independent search, the Bernstein relaxation and closed forms."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from problems import (
    DOWNLINKS,
    assert_derivatives_match,
    assert_simulation_confirms,
    complex_normal,
    no_compilation,
    quickly,
    random_correlation,
    slow_but,
    stored,
    stored_downlink,
)

import jaxoutage as jo

SMALL, DATA = stored_downlink("small")
RATE, EPS = DATA["rate"], DATA["eps"]


def posed(name):
    """The channel and rates. Most gain dead antennas and silent users, to share one program."""
    channel, data = stored_downlink(name)
    if name in ("small", "two_cells"):
        return channel, data["rate"]
    users, antennas = (0, 6 - channel.users), (0, 8 - channel.tx_antennas[0])
    padded = jo.Channel.downlink(
        np.pad(data["estimate"][:, :, 0, 0], [(0, 0), users, antennas]),
        data["noise_var"],
        np.pad(data["error_var"][:, :, 0], [(0, 0), users]),
        np.pad(data["tx_corr"][:, :, 0], [(0, 0), users, antennas, antennas]),
    )
    return padded, np.pad(np.full(channel.users, data["rate"]), users)[:, None]


@functools.cache
def solved(name):
    cap = np.inf if name == "two_cells" else None  # the program of the test of caps
    return jo.minimize_power(*posed(name), stored(name, "downlinks")["eps"], power=cap)


def assert_honest(channel, design, eps):
    feasible, outage = np.asarray(design.feasible), np.asarray(design.outage)
    exact = np.asarray(jo.outage_probability(channel, design.beams, design.rates))
    np.testing.assert_allclose(outage, exact, rtol=1e-7)
    np.testing.assert_array_equal((exact <= eps).all((-2, -1)), feasible)
    spent = (abs(np.asarray(design.beams.tx)) ** 2).sum((-3, -2, -1))
    assert np.isfinite(spent).all() and not np.asarray(design.converged)[~feasible].any()
    for total in (
        design.total_power,
        np.sum(design.power, -1),
        np.asarray(design.history)[..., -1],
    ):
        np.testing.assert_allclose(total, np.where(feasible, spent, np.inf), rtol=1e-12)


@pytest.mark.parametrize("name", slow_but(DOWNLINKS, "small"))
def test_reaches_the_best_known_and_beats_the_bound(name):
    channel, data, design = posed(name)[0], stored(name, "downlinks"), solved(name)
    power, best = np.asarray(design.total_power), data["least_power"]
    bound = data.get("bernstein_power", np.full_like(best, np.nan))
    assert np.isfinite(power[np.isfinite(best) | np.isfinite(bound)]).all()
    assert not np.any(power > bound)
    assert np.nanmean(10 * np.log10(power / best)) <= 0.05
    np.testing.assert_array_equal(design.converged, design.feasible)
    assert_honest(channel, design, data["eps"])
    # No power is wasted: every user stands at its target.
    targets = np.where(design.rates > 0, data["eps"], 0)[np.isfinite(power)]
    np.testing.assert_allclose(np.asarray(design.outage)[np.isfinite(power)], targets, rtol=1e-4)
    first = int(np.argmax(np.isfinite(best)))
    one = design[first]
    assert_simulation_confirms(channel[first], one.beams, one.rates, one.outage)


def dual_least_power(links, noise, sinr):
    """The classical optimum, from the fixed point of the uplink's powers."""
    uplink = np.ones(len(links))
    for _ in range(3000):
        inverse = np.linalg.inv(np.eye(links.shape[1]) + (links.conj().T * uplink) @ links)
        uplink = 1 / ((1 + 1 / sinr) * np.einsum("ks,st,kt->k", links, inverse, links.conj()).real)
    return noise * uplink.sum()


def test_with_no_errors_it_is_the_classical_optimum():
    channel = dataclasses.replace(SMALL, error_var=0.0)
    design = jo.minimize_power(channel, RATE, EPS)
    expected = [dual_least_power(h, 0.1, 2**RATE - 1) for h in DATA["estimate"][:, :, 0, 0]]
    np.testing.assert_allclose(design.total_power, expected, rtol=1e-4)
    assert_honest(channel, design, EPS)


@pytest.mark.slow
def test_max_min_at_the_least_power_returns_the_target():
    feasible = np.flatnonzero(solved("small").feasible)
    budget = np.asarray(solved("small").power)[feasible]
    design = jo.design_beams(
        SMALL[feasible], EPS, objective="max_min", power_control=True, power=budget
    )
    np.testing.assert_allclose(np.min(design.rates, (1, 2)), RATE, rtol=0.005)


@pytest.mark.parametrize("eps", [0.3, 1e-6])
@pytest.mark.parametrize(("amplitude", "noise"), [(1e-7, 1e-20), (1e5, 1.0), (1.0, 1e9)])
def test_needs_no_tuning_and_no_new_compile(amplitude, noise, eps):
    expected = np.asarray(solved("small").total_power)
    scaled = dataclasses.replace(
        SMALL,
        estimate=DATA["estimate"] * amplitude,
        error_var=DATA["error_var"] * amplitude**2,
        noise_var=noise,
    )
    with no_compilation():
        design = jo.minimize_power(scaled, RATE, EPS)
    np.testing.assert_allclose(design.total_power * amplitude**2 * 0.1 / noise, expected, rtol=1e-4)
    design = jo.minimize_power(scaled, 1.0, eps)
    assert design.converged.mean() > 0.9
    assert_honest(scaled, design, eps)


@pytest.mark.slow
def test_single_precision_at_physical_scale(float32):
    fields = (DATA["estimate"][:, :, 0, 0] * 1e-6, 1e-13, DATA["error_var"][:, :, 0] * 1e-12)
    design = jo.minimize_power(jo.Channel.downlink(*fields), RATE, EPS)
    feasible = np.isfinite(DATA["least_power"])
    assert design.total_power.dtype == np.float32 and design.feasible[feasible].all()
    assert np.nanmean(10 * np.log10(np.asarray(design.total_power) / DATA["least_power"])) <= 0.05
    with jax.enable_x64(True):
        beams = jo.Beams(*(np.asarray(x, complex) for x in (design.beams.tx, design.beams.rx)))
        assert np.all(np.asarray(jo.outage_probability(SMALL, beams, RATE))[feasible] <= EPS)


@pytest.mark.slow
def test_caps_move_power_between_cells_or_make_a_draw_infeasible():
    (channel, data), free = stored_downlink("two_cells"), solved("two_cells")
    power, solve = np.asarray(free.power), functools.partial(jo.minimize_power, channel)
    loose = solve(data["rate"], data["eps"], power=[np.inf, 1e3 * power.max()])
    np.testing.assert_allclose(loose.total_power, free.total_power, rtol=1e-3)

    caps = power * [0.98, np.inf]
    tight = solve(data["rate"], data["eps"], power=caps)
    feasible = np.asarray(tight.feasible)
    assert feasible.mean() > 0.5 and np.all(tight.total_power > free.total_power)
    np.testing.assert_array_less(np.asarray(tight.power)[feasible], caps[feasible] * (1 + 1e-12))
    np.testing.assert_allclose(np.asarray(tight.power)[feasible, 0], caps[feasible, 0], rtol=2e-3)
    assert_honest(channel, tight, data["eps"])

    hopeless = solve(data["rate"], data["eps"], power=power / 2)
    assert not hopeless.feasible.any()
    spent = (abs(np.asarray(hopeless.beams.tx)) ** 2).sum((-2, -1))
    assert np.all(spent @ np.eye(2)[data["serving"]] <= power / 2 * (1 + 1e-12))
    assert_honest(channel, hopeless, data["eps"])


def test_an_invalid_draw_or_a_dead_link_spoils_no_other():
    estimate, error = DATA["estimate"].copy(), DATA["error_var"].copy()
    estimate[3, 0] = error[3, 0] = 0
    channel = dataclasses.replace(SMALL, estimate=estimate, error_var=error)
    design = jo.minimize_power(jax.tree.map(lambda x: x.at[1].set(np.nan), channel), RATE, EPS)
    assert np.isnan(design.total_power[1]) and design.total_power[3] == np.inf
    assert not (design.feasible[1] or design.feasible[3]) and design.outage[3, 0, 0] == 1
    np.testing.assert_allclose(design.outage[3, 1:], EPS, rtol=1e-4)
    rest, expected = (np.delete(d.total_power, [1, 3]) for d in (design, solved("small")))
    np.testing.assert_allclose(rest, expected, rtol=1e-9)


def test_a_user_with_rate_zero_gets_no_power():
    rates = np.array([RATE, 0, 0])[:, None]
    design = jo.minimize_power(dataclasses.replace(SMALL, error_var=0.0), rates, EPS)
    gain = (abs(DATA["estimate"][:, 0]) ** 2).sum((1, 2, 3))
    np.testing.assert_allclose(design.total_power, (2**RATE - 1) * 0.1 / gain, rtol=1e-6)
    assert not np.asarray(design.beams.tx)[:, 1:].any()
    np.testing.assert_array_equal(jo.minimize_power(SMALL, 0, EPS).total_power, 0)


@pytest.mark.slow
def test_allocation_matches_the_closed_form_of_rayleigh_fading():
    channel = jo.Channel(np.zeros((3, 3, 1, 1)), 0.1, np.eye(3) + 0.01, signal="true")
    design = jo.allocate_power(channel, jo.Beams(*np.full((2, 3, 1, 1), 5.0)), 1.0, 0.1)
    np.testing.assert_allclose(
        design.power, -0.1 / 1.01 / np.log(0.9 * (1 + 0.01 / 1.01) ** 2), rtol=1e-7
    )
    assert not jo.allocate_power(channel, design.beams, 1.0, 0.01).feasible


def test_allocation_keeps_directions_and_never_beats_the_design():
    best, forcing = solved("small"), jo.zero_forcing(SMALL)
    again = jo.allocate_power(SMALL, best.beams, RATE, EPS)
    np.testing.assert_allclose(again.total_power, best.total_power, rtol=1e-8)
    fixed = jo.allocate_power(SMALL, forcing, RATE, EPS)
    np.testing.assert_allclose(jo.sphere.normalize(fixed.beams.tx), forcing.tx, atol=1e-12)
    assert fixed.feasible.any() and np.all(fixed.total_power >= best.total_power)
    assert_honest(SMALL, fixed, EPS)


def test_users_that_are_hard_to_tell_apart_get_their_nulls():
    left, values, right = np.linalg.svd(DATA["estimate"][:, :, 0, 0])
    links = (left * (values * [1, 1, 0.01])[:, None]) @ right
    channel = dataclasses.replace(SMALL, estimate=links[:, :, None, None], error_var=1e-7)
    forcing = jo.allocate_power(channel, jo.zero_forcing(channel), 2.0, EPS)
    assert forcing.feasible.mean() > 0.5
    assert np.all(jo.minimize_power(channel, 2.0, EPS).total_power <= forcing.total_power)


@pytest.mark.slow
def test_several_streams_and_unequal_sizes_under_the_estimated_signal():
    rng = np.random.default_rng(0)
    blocks = [[complex_normal(rng, 4, nr, nt) for nt in (4, 2)] for nr in (2, 1, 2)]
    channel = jo.Channel(blocks, 0.1, 0.005, serving=(0, 0, 1))
    design = jo.minimize_power(channel, 1.0, 0.05, streams=(2, 1, 1))
    assert design.converged.all()
    np.testing.assert_array_equal(design.rates[0], [[1, 1], [1, 0], [1, 0]])
    assert_honest(channel, design, 0.05)
    rival = jo.allocate_power(channel, jo.robust_max_sinr(channel, (2, 1, 1)), 1.0, 0.05)
    np.testing.assert_array_equal(rival.rates, design.rates)
    assert np.all(design.total_power < rival.total_power)


@pytest.mark.slow
def test_a_stream_that_init_lacks_is_served_all_the_same():
    channel = jo.random_channel(jax.random.key(0), 3, 4, 4, snr_db=20, k_factor=300)
    init = jo.svd_beams(channel, streams=(2, 1, 1))
    design = jo.minimize_power(channel, 0.5, 0.1, streams=2, init=init)
    assert design.feasible and np.all(design.rates == 0.5)
    assert np.all(jo.outage_rate(channel, design.beams, 0.1) >= 0.5)


LINKS = complex_normal(np.random.default_rng(1), 2, 3)


@pytest.mark.slow
def test_the_derivatives_of_an_allocation():
    correlation = random_correlation(np.random.default_rng(2), 2, 3)

    def power(point):
        links, tx, (noise, error, rate, eps) = point
        channel = jo.Channel.downlink(links, noise, error / 100, correlation)
        beams = jo.Beams(tx[..., None], np.ones((2, 1, 1)))
        return jo.allocate_power(channel, beams, rate, eps / 10).total_power

    tx = np.linalg.pinv(LINKS).T + 0.05
    assert_derivatives_match(power, (LINKS, tx, np.ones(4)), directions=1, tolerance=1e-5)


@pytest.mark.slow
def test_the_derivative_of_the_least_power_is_that_of_the_optimum_or_nan():
    def least(numbers):
        noise, error, rate, eps = numbers
        return jo.minimize_power(jo.Channel.downlink(LINKS, noise, error), rate, eps).total_power

    both, point = quickly(jax.value_and_grad(least)), np.array([0.1, 0.02, 2.0, 0.05])
    steps = np.diag(point) * 1e-2
    differences = [(both(point + h)[0] - both(point - h)[0]) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(both(point)[1], differences, rtol=2e-3)
    value, gradient = both(point * [1, 1, 10, 1])
    assert value == np.inf and np.isnan(gradient).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": -1}, "rate must be"),
        ({"eps": 10}, "eps must be"),
        ({"power": [1, 2]}, "power.*transmitter"),
        ({"channel": dataclasses.replace(SMALL, noise_var=0.0)}, "noise_var must be positive"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jo.minimize_power(**{"channel": SMALL, "rate": 1, "eps": 0.1, **change})
