import jax
import numpy as np
import pytest
from problems import assert_simulation_confirms, complex_normal, random_correlation
from scipy import optimize, stats

import jaxoutage as jo

RNG = np.random.default_rng(0)
ESTIMATE = complex_normal(RNG, 3, 3, 2, 2)
TX, RX = complex_normal(RNG, 2, 3, 2, 1)
CHANNEL, BEAMS = jo.Channel(ESTIMATE, 0.1, 0.02), jo.Beams(TX, RX)


def nominal_rates(estimate, tx, rx, noise):
    power = abs(np.einsum("kr,kirt,it->ki", rx[..., 0].conj(), estimate, tx[..., 0])) ** 2
    disturbance = power.sum(1) - power.diagonal() + noise * (abs(rx) ** 2).sum((1, 2))
    return np.log2(1 + power.diagonal() / disturbance)[:, None]


@pytest.mark.parametrize(("streams", "rank"), [(2, 3), pytest.param(3, 1, marks=pytest.mark.slow)])
def test_simulation_confirms_per_link_complex_correlation(streams, rank):
    rng = np.random.default_rng(streams)
    factor = complex_normal(rng, 2, 2, 3, rank)
    channel = jo.Channel(
        complex_normal(rng, 2, 2, 4, 3),
        [0.1, 0.3],
        [[0.3, 0.0], [0.1, 0.2]],
        factor @ factor.conj().mT,
        random_correlation(rng, 2, 2, 4),
    )
    beams = jo.Beams(complex_normal(rng, 2, 3, streams), complex_normal(rng, 2, 4, streams))
    eps = rng.uniform(0.05, 0.5, (2, streams))
    assert_simulation_confirms(channel, beams, jo.outage_rate(channel, beams, eps), eps)


def test_the_simulation_follows_the_stated_error_model():
    """Against plain NumPy, so the two routes cannot share a transposed correlation."""
    rng = np.random.default_rng(5)
    tx_root, rx_root = random_correlation(rng, 2, 2)
    errors = 0.4 * rx_root @ complex_normal(rng, 200_000, 2, 2) @ tx_root
    u, v, link = RX[0, :, 0], TX[0, :, 0], ESTIMATE[0, 0]
    noise = 0.1 * np.vdot(u, u).real
    rates = np.log2(1 + abs(u.conj() @ link @ v) ** 2 / (abs(u.conj() @ errors @ v) ** 2 + noise))
    channel = jo.Channel(link[None, None], 0.1, 0.16, tx_root @ tx_root, rx_root @ rx_root)
    args = (channel, jo.Beams(TX[:1], RX[:1]), np.quantile(rates, 0.2))
    simulated = jo.simulate_outage(jax.random.key(0), *args, samples=200_001)
    assert abs(simulated.probability - 0.2) < 0.005
    np.testing.assert_allclose(simulated.standard_error, np.sqrt(0.16 / 200_001), rtol=0.02)
    assert abs(jo.outage_probability(*args) - 0.2) < 0.004


def test_one_user_with_one_antenna_from_integers():
    channel, beams = jo.Channel([[[[2]]]], 1, 1), jo.Beams([[[1]]], [[[3]]])
    np.testing.assert_allclose(jo.outage_probability(channel, beams, 1), np.exp(-3), rtol=1e-12)
    for eps in (1e-12, 1e-5, 0.5, 0.999):
        expected = np.log2(1 + 4 / (1 - np.log(eps)))
        np.testing.assert_allclose(jo.outage_rate(channel, beams, eps), expected, rtol=1e-11)


@pytest.mark.parametrize("eps", [1e-12, 1e-6, 0.1, 0.999])
def test_rate_and_outage_are_inverses(eps):
    rates = jo.outage_rate(CHANNEL, BEAMS, eps)
    np.testing.assert_allclose(jo.outage_probability(CHANNEL, BEAMS, rates), eps, rtol=1e-9)


def test_rate_zero_never_fails_and_the_noise_limit_always_does():
    np.testing.assert_array_equal(jo.outage_probability(CHANNEL, BEAMS, 0), 0)
    np.testing.assert_array_equal(jo.outage_probability(CHANNEL, BEAMS, 30), 1)
    np.testing.assert_array_equal(jo.outage_probability(CHANNEL, BEAMS, 1e6), 1)


def test_log_outage_goes_below_the_smallest_float():
    channel, beams = jo.Channel([[[[2]]]], 1, 1e-4), jo.Beams([[[1]]], [[[1]]])
    np.testing.assert_allclose(jo.log_outage_probability(channel, beams, 1), -3e4, rtol=1e-11)


def test_known_links_make_a_step():
    channel = jo.random_channel(jax.random.key(0), 3, 2, 2, snr_db=30, k_factor=np.inf, draws=200)
    beams = jo.Beams(*complex_normal(np.random.default_rng(1), 2, 200, 3, 2, 1))
    rates = jo.outage_rate(channel, beams, 0.1)
    first = jax.tree.map(np.asarray, (channel[0], beams[0]))
    expected = nominal_rates(first[0].estimate, first[1].tx, first[1].rx, first[0].noise_var)
    np.testing.assert_allclose(rates[0], expected, rtol=1e-12)
    np.testing.assert_array_equal(jo.outage_probability(channel, beams, rates), 0)
    np.testing.assert_array_equal(jo.outage_probability(channel, beams, rates * (1 + 1e-11)), 1)


def test_a_stream_switched_off_carries_nothing_and_disturbs_no_one():
    silent = jo.Beams(TX * np.array([1, 1, 0])[:, None, None], RX)
    rates = jo.outage_rate(CHANNEL, silent, 0.1)
    pair = jo.outage_rate(jo.Channel(ESTIMATE[:2, :2], 0.1, 0.02), jo.Beams(TX[:2], RX[:2]), 0.1)
    np.testing.assert_allclose(rates, [*pair, [0]], rtol=1e-10)
    assert jo.outage_probability(CHANNEL, silent, 0.01)[2] == 1
    assert jo.outage_probability(CHANNEL, silent, 0)[2] == 0


def test_the_receive_scale_does_not_matter():
    scaled = jo.outage_rate(CHANNEL, jo.Beams(TX, RX * 1e-170j), 0.1)
    np.testing.assert_allclose(scaled, jo.outage_rate(CHANNEL, BEAMS, 0.1), rtol=1e-11)


def test_the_chernoff_bound_is_at_its_best_s():
    rates = np.asarray(jo.outage_rate(CHANNEL, BEAMS, 1e-3))
    power = abs(np.einsum("r,irt,it->i", RX[0, :, 0].conj(), ESTIMATE[0], TX[..., 0])) ** 2
    norm = (abs(RX[0]) ** 2).sum()
    weights, tau = 0.02 * norm * (abs(TX) ** 2).sum((1, 2)), power[0] / (2 ** rates[0, 0] - 1)
    means = power * [0, 1, 1]

    def exponent(s):
        r = 1 / (1 - weights * s)
        return np.sum(np.log(r) + means * s * r) - s * (tau - 0.1 * norm)

    best = optimize.minimize_scalar(exponent, bounds=(0, 1 / weights.max()), method="bounded")
    bound = jo.chernoff_bound(CHANNEL, BEAMS, rates)
    np.testing.assert_allclose(bound[0, 0], np.exp(best.fun), rtol=1e-8)
    assert np.all(bound > 1e-3)
    np.testing.assert_array_equal(jo.chernoff_bound(CHANNEL, BEAMS, 30), 1)


def test_white_errors_and_unit_beams_give_a_noncentral_chi_square():
    tx, rx = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (TX, RX))
    power = abs(np.einsum("kr,kirt,it->ki", rx[..., 0].conj(), ESTIMATE, tx[..., 0])) ** 2
    q = stats.ncx2.isf(0.1, 6, 2 * (power.sum(1) - power.diagonal()) / 0.02) * 0.01
    rates = jo.outage_rate(CHANNEL, jo.Beams(tx, rx), 0.1)
    np.testing.assert_allclose(rates[:, 0], np.log2(1 + power.diagonal() / (q + 0.1)), rtol=1e-10)
    share = 1 - power.trace() / power.sum()
    np.testing.assert_allclose(jo.leakage(CHANNEL, jo.Beams(tx, 3 * rx)), share, rtol=1e-12)


def test_padded_antennas_change_nothing():
    rng = np.random.default_rng(2)
    blocks = [[complex_normal(rng, nr, nt) for nt in (1, 3)] for nr in (2, 3)]
    channel = jo.Channel(blocks, 0.1, 0.05)
    tx, rx = complex_normal(rng, 2, 2, 3, 1)
    own = jo.Beams([tx[0, :1], tx[1]], [rx[0, :2], rx[1]])
    expected = jo.outage_rate(jo.Channel(channel.estimate, 0.1, 0.05), own, 0.1)
    np.testing.assert_allclose(jo.outage_rate(channel, jo.Beams(tx, rx), 0.1), expected, rtol=1e-12)


def test_random_channels_are_scaled_as_in_the_paper():
    key, settings = jax.random.key(3), {"snr_db": 20, "k_factor": 10, "correlation": 0.5j}
    channel = jo.random_channel(key, 2, 3, 4, draws=5, **settings)
    np.testing.assert_allclose((abs(channel.estimate) ** 2).sum((-2, -1)), 12)
    np.testing.assert_allclose(channel.noise_var, 12 / 100)
    np.testing.assert_allclose(channel.error_var, 1 / 10)
    np.testing.assert_allclose(channel.rx_corr[0, 0, 0, 0], [1, 0.5j, -0.25])
    alone = jo.random_channel(jax.random.fold_in(key, 4), 2, 3, 4, **settings)
    np.testing.assert_allclose(alone.estimate, channel[4].estimate, rtol=1e-13)
    assert len(repr(channel)) < 120


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.Channel(ESTIMATE[0], 1, 1), "estimate has shape"),
        (lambda: jo.Channel(ESTIMATE * np.nan, 1, 1), "estimate.*NaN"),
        (lambda: jo.Channel(ESTIMATE, -1, 1), "noise_var.*negative"),
        (lambda: jo.Channel(ESTIMATE, 1, -1), "error_var.*negative"),
        (lambda: jo.Channel(ESTIMATE, [1, 1], 1), "noise_var has shape"),
        (lambda: jo.Channel(ESTIMATE, 1, [1, 1, 1]), r"error_var\[:, None\]"),
        (lambda: jo.Channel(ESTIMATE, 1, 1, [[1, 0.5j], [0.5j, 1]]), "tx_corr.*Hermitian"),
        (lambda: jo.Channel(ESTIMATE, 1, 1, [[1, 2.5e-6], [0, 1]]), "tx_corr.*Hermitian"),
        (lambda: jo.Channel(ESTIMATE, 1, 1, None, [[1, 2], [2, 1]]), "rx_corr.*semidefinite"),
        (lambda: jo.Channel(ESTIMATE, 1, 1, np.ones((3, 2, 2))), "one leading axis"),
        (lambda: jo.Beams(TX[..., 0], RX), "tx has shape"),
        (lambda: jo.outage_rate(CHANNEL, jo.Beams(TX[:2], RX[:2]), 0.1), "this channel needs"),
        (lambda: jo.outage_rate(CHANNEL, jo.Beams(*np.ones((2, 3, 2, 3))), 0.1), "min"),
        (lambda: jo.outage_rate(CHANNEL, (TX, RX), 0.1), "must be Beams"),
        (lambda: jo.outage_rate(CHANNEL, BEAMS, 0), "eps.*between 0 and 1"),
        (lambda: jo.outage_rate(CHANNEL, BEAMS, 1), "eps.*between 0 and 1"),
        (lambda: jo.outage_rate(CHANNEL, BEAMS, [0.1] * 3), r"eps\[:, None\]"),
        (lambda: jo.outage_probability(CHANNEL, BEAMS, -1), "rate.*negative"),
        (lambda: jo.simulate_outage(0, CHANNEL, BEAMS, 1, samples=9), "key"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
