"""Theorems 2 and 3 against their printed formulas and against the exact outage."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxoutage as jo
from tests.problems import complex_normal, random_correlation, stored_beams, stored_channel

STEPS = np.logspace(0, 5, 6)[:, None, None]  # a batch axis, in front of users and streams


def log_outage(channel, beams, rate):
    """At every one of the steps, so that each problem compiles once."""
    channel = dataclasses.replace(channel, error_var=channel.error_var + 0 * STEPS)
    rate = np.broadcast_to(rate, (len(STEPS), channel.users, beams.tx.shape[-1]))
    return np.asarray(jo.log_outage_probability(channel, beams, rate, method="contour"))


def decay_of(channel, beams, rate):
    rate = np.broadcast_to(rate, (channel.users, beams.tx.shape[-1]))
    return jax.tree.map(np.asarray, jo.outage_decay(channel, beams, rate))


@pytest.fixture(scope="module", params=["paper", "general"])
def problem(request):
    """The paper's setting, and two streams of unequal power on links that all differ."""
    if request.param == "paper":
        return stored_channel("paper_15db")[0], stored_beams("paper_15db", "max_sinr")[0]
    rng = np.random.default_rng(0)
    errors = rng.uniform(0, 0.1, (2, 2)) * [[1, 1], [1, 0]]
    correlations = (random_correlation(rng, 2, 2, 2) for _ in range(2))
    channel = jo.Channel(complex_normal(rng, 2, 2, 2, 2), [0.1, 0.3], errors, *correlations)
    return channel, jo.Beams(complex_normal(rng, 2, 2, 2), complex_normal(rng, 2, 2, 2))


def half_limit(channel, beams):
    return decay_of(channel, beams, 1.0).rate_limit / 2


def test_constants_are_those_printed_in_theorem_2():
    channel, beams = stored_channel("correlated")[0], stored_beams("correlated", "max_sinr")[0]
    u, v, rate = np.asarray(beams.rx[..., 0]), np.asarray(beams.tx[..., 0]), 1.3
    tx_corr, rx_corr = np.asarray(channel.tx_corr[0, 0]), np.asarray(channel.rx_corr[0, 0])
    traces = (np.trace(tx_corr) * np.trace(rx_corr)).real
    gains = abs(np.einsum("kr,kirt,it->ki", u.conj(), channel.estimate, v)) ** 2
    signal, means = np.diag(gains), gains - np.diag(np.diag(gains))
    heard = np.einsum("kr,rs,ks,it,tu,iu->ki", u.conj(), rx_corr, u, v.conj(), tx_corr, v).real
    noise, error = np.asarray(channel.noise_var), float(channel.error_var[0, 0])
    c1 = np.log(1 - heard / traces).sum(1)
    c2 = (signal / (2**rate - 1) - noise) / traces + (means / (heard - traces)).sum(1)
    limit = np.log2(1 + signal / ((means / (1 - heard / traces)).sum(1) + noise))

    decay = decay_of(channel, beams, rate)
    np.testing.assert_allclose(decay.rate_limit[:, 0], limit, rtol=1e-12)
    np.testing.assert_allclose(decay.csi_log_factor[:, 0], -c1, rtol=1e-12)
    np.testing.assert_allclose(decay.csi_exponent[:, 0], c2 / error, rtol=1e-12)
    np.testing.assert_allclose(decay.effective_snr[:, 0], signal / noise, rtol=1e-12)


def test_the_exponent_changes_sign_at_the_rate_limit(problem):
    limit = 2 * half_limit(*problem)
    assert np.all(decay_of(*problem, limit * (1 - 1e-9)).csi_exponent > 0)
    assert np.all(decay_of(*problem, limit * (1 + 1e-9)).csi_exponent < 0)


def test_outage_falls_with_the_errors_as_theorem_2_promises(problem):
    channel, beams = problem
    rate = half_limit(channel, beams)
    decay = decay_of(channel, beams, rate)
    better = dataclasses.replace(channel, error_var=channel.error_var / STEPS)
    bound = decay.csi_log_factor - decay.csi_exponent * STEPS
    assert np.all(log_outage(better, beams, rate) <= bound)
    assert np.all(bound[-1] < -100)


def test_outage_falls_with_the_rate_as_theorem_3_promises(problem):
    channel, beams = problem
    rates = half_limit(channel, beams) / STEPS
    decay = decay_of(channel, beams, 1.0)
    bound = decay.log_factor - decay.rate_exponent / (2**rates - 1)
    assert np.all(log_outage(channel, beams, rates) <= bound)
    assert np.all(bound[-1] < -100)


@pytest.fixture(scope="module")
def paper():
    return stored_channel("paper_15db")[0], stored_beams("paper_15db", "max_sinr")[0]


def test_outage_falls_with_the_effective_snr(paper):
    channel, beams = paper
    decay = decay_of(channel, beams, 2.0)
    gain = np.where(np.eye(3), np.sqrt(STEPS), 1)[..., None, None]
    stronger = dataclasses.replace(channel, estimate=channel.estimate * gain)
    bound = decay.log_factor - decay.snr_exponent * decay.effective_snr * STEPS
    exact = log_outage(stronger, beams, 2.0)
    assert np.all(exact <= bound)
    np.testing.assert_allclose(exact[-1] / bound[-1], 4, rtol=0.01)  # Nr·Nt


def test_less_noise_alone_leaves_a_floor(paper):
    channel, beams = paper
    quieter = dataclasses.replace(channel, noise_var=channel.noise_var / STEPS[..., 0])
    exact = log_outage(quieter, beams, 2.0)
    np.testing.assert_allclose(exact[-1], exact[-2], rtol=1e-3)


def test_without_interference_the_true_exponent_is_nr_nt_times_the_promised(paper):
    channel, beams = paper
    aligned = dataclasses.replace(channel, estimate=channel.estimate * np.eye(3)[..., None, None])
    decay = decay_of(aligned, beams, 1.0)
    better = dataclasses.replace(aligned, error_var=aligned.error_var / STEPS)
    slope = -log_outage(better, beams, 1.0)[-1] / STEPS[-1]
    np.testing.assert_allclose(slope, 4 * decay.csi_exponent, rtol=1e-4)
    np.testing.assert_allclose(decay.rate_limit, np.log2(1 + decay.effective_snr))


def test_single_antennas_known_links_and_silent_streams_get_finite_bounds():
    channel = jo.Channel(
        np.array([[2, 0.3], [0.2, 1]])[..., None, None], 0.1, [[0.01, 0.01], [0, 0]]
    )
    beams = jo.Beams(np.array([[1, 1], [1, 0]])[..., None, None], np.ones((2, 1, 1)))
    decay = decay_of(channel, beams, 1.0)
    assert np.isfinite(decay).all()
    exact = jo.log_outage_probability(channel, beams, 1.0, method="contour")
    assert np.all(exact <= decay.csi_log_factor - decay.csi_exponent)
    np.testing.assert_allclose(decay.rate_limit[:, 1, 0], [np.log2(1 + 1 / 0.14), 0])
    assert np.all(decay_of(channel, beams, 0.0).csi_exponent == np.inf)


def test_padded_antennas_change_nothing(paper):
    channel, beams = paper
    estimate = np.pad(channel.estimate, [(0, 0), (0, 0), (0, 1), (0, 0)])
    padded = jo.Channel(
        estimate, channel.noise_var, channel.error_var, rx_corr=np.eye(3), rx_antennas=[2, 2, 3]
    )
    longer = jo.Beams(beams.tx, 7 * np.pad(beams.rx, [(0, 0), (0, 1), (0, 0)]))
    # The last receiver really has the third antenna, whose errors count in E‖E‖².
    first_two = [np.array(decay_of(*pair, 1.0))[:, :2] for pair in [(padded, longer), paper]]
    np.testing.assert_allclose(*first_two)


@pytest.mark.slow
def test_gradient_matches_a_difference(paper):
    channel, beams = paper
    direction = complex_normal(np.random.default_rng(1), 3, 2, 1)

    def total(step):
        moved = jo.Beams(beams.tx, beams.rx + step * direction)
        return sum(field.sum() for field in jo.outage_decay(channel, moved, 1.0 + step))

    difference = (total(1e-6) - total(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(total)(0.0), difference, rtol=1e-6)


def test_wrong_rates_raise_or_give_nan_when_traced(paper):
    with pytest.raises(ValueError, match="rate must be finite and not negative"):
        jo.outage_decay(*paper, -1.0)
    traced = np.array(jax.vmap(lambda rate: jo.outage_decay(*paper, rate))(np.array([1.0, -1.0])))
    np.testing.assert_allclose(traced[:, 0], decay_of(*paper, 1.0))
    assert np.isnan(traced[:, 1]).all()


def test_single_precision_at_physical_scale(paper):
    expected = decay_of(*paper, 1.0)
    with jax.enable_x64(False):
        channel = stored_channel("paper_15db", amplitude=1e-7)[0]
        decay = decay_of(channel, stored_beams("paper_15db", "max_sinr")[0], 1.0)
    assert decay.rate_limit.dtype == np.float32
    np.testing.assert_allclose(decay, expected, rtol=1e-4)
