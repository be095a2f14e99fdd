import jax
import numpy as np
import pytest
from problems import complex_normal, random_correlation, stored_channel

import jaxoutage as jo

RNG = np.random.default_rng(0)
ESTIMATE = complex_normal(RNG, 3, 3, 3, 2)
TX_CORR, RX_CORR = random_correlation(RNG, 3, 3, 2), random_correlation(RNG, 3, 3, 3)
ERROR = RNG.uniform(0, 0.2, (3, 3))
CHANNEL = jo.Channel(ESTIMATE, 0.1, ERROR, TX_CORR, RX_CORR)


def covariances(tx, estimate=ESTIMATE, error=ERROR, tx_corr=TX_CORR, rx_corr=RX_CORR):
    """Each receiver's mean covariance, and its wanted signal, for one stream each."""
    heard = np.einsum("kirt,it->kir", estimate, tx)
    spread = error * np.einsum("is,kist,it->ki", tx.conj(), tx_corr, tx).real
    whole = np.einsum("kir,kis->krs", heard, heard.conj()) + 0.1 * np.eye(heard.shape[-1])
    return whole + np.einsum("ki,kirs->krs", spread, rx_corr), np.einsum("kkr->kr", heard)


def best_filters(*args):
    whole, wanted = covariances(*args)
    filters = np.linalg.solve(whole, wanted[..., None])[..., 0]
    return filters / np.linalg.norm(filters, axis=-1, keepdims=True)


@pytest.mark.parametrize(("function", "share"), [(jo.max_sinr, 0), (jo.robust_max_sinr, 1)])
def test_max_sinr_follows_its_definition(function, share):
    start = jo.svd_beams(CHANNEL)
    rx, error = np.asarray(start.rx)[..., 0], share * ERROR
    back = (ESTIMATE.conj().mT, error, RX_CORR, TX_CORR)
    for _ in range(5):
        tx = best_filters(rx, *(x.swapaxes(0, 1) for x in back))
        rx = best_filters(tx, ESTIMATE, error)
    beams = function(CHANNEL, iterations=5)
    np.testing.assert_allclose(beams.tx[..., 0], tx, atol=1e-10)
    np.testing.assert_allclose(beams.rx[..., 0], rx, atol=1e-10)


def test_svd_beams_diagonalise_the_desired_links():
    beams = jo.svd_beams(CHANNEL, streams=2)
    direct = np.einsum("kkrt->krt", ESTIMATE)
    expected = np.linalg.svd(direct, compute_uv=False)[:, None] * np.eye(2)
    np.testing.assert_allclose(abs(beams.rx.conj().mT @ direct @ beams.tx), expected, atol=1e-12)


@pytest.mark.parametrize("power_control", [False, True])
def test_wmmse_ends_at_a_maximum_of_its_own_objective(power_control):
    def objective(tx):
        whole, wanted = covariances(tx)
        gain = (wanted.conj() * np.linalg.solve(whole, wanted[..., None])[..., 0]).sum(-1).real
        return -np.log2(1 - gain).sum()

    tx = np.asarray(jo.wmmse(CHANNEL, iterations=2000, power_control=power_control).tx)[..., 0]
    assert np.all(np.linalg.norm(tx, axis=-1) <= 1 + 1e-12)
    for nearby in tx + 1e-3 * complex_normal(RNG, 100, 3, 2):
        norm = np.linalg.norm(nearby, axis=-1, keepdims=True)
        assert objective(nearby / np.maximum(norm, power_control)) <= objective(tx) + 1e-9


def test_alignment_aligns_where_it_can_and_leakage_shows_where_it_cannot():
    feasible = jo.random_channel(jax.random.key(0), 3, 2, 2, snr_db=20, k_factor=100, draws=500)
    assert jo.leakage(feasible, jo.interference_alignment(feasible)).max() < 1e-9
    crowded = jo.random_channel(jax.random.key(0), 5, 2, 2, snr_db=20, k_factor=100)
    assert jo.leakage(crowded, jo.interference_alignment(crowded)) > 1e-2


@pytest.mark.parametrize("diagonalize", [True, False])
def test_alignment_separates_a_users_streams_on_request(diagonalize):
    channel = stored_channel("two_streams")[0]
    beams = jo.interference_alignment(channel, 2, diagonalize=diagonalize)
    own = beams.rx.conj().mT @ np.einsum("kkrt->krt", channel.estimate) @ beams.tx
    assert (abs(own * (1 - np.eye(2))).max() < 1e-10) == diagonalize
    assert jo.leakage(channel, beams) < 1e-9


def test_alignment_runs_exactly_the_iterations_asked_for():
    channel = jo.random_channel(jax.random.key(0), 3, 2, 2, snr_db=20, k_factor=100, draws=8)

    def aligned(iterations, init=None):
        return jo.interference_alignment(
            channel, iterations=iterations, init=init, diagonalize=False
        )

    start = jo.svd_beams(channel)
    in_parts = aligned(15, aligned(15, start))
    np.testing.assert_allclose(abs(aligned(30, start).tx), abs(in_parts.tx), atol=1e-7)


def test_a_baseline_design_has_exact_rates():
    design = jo.design_beams(CHANNEL, 0.1, algorithm="robust_max_sinr", rounds=5)
    expected = jo.outage_rate(CHANNEL, jo.robust_max_sinr(CHANNEL, iterations=5), 0.1)
    np.testing.assert_allclose(design.rates, expected, rtol=1e-10)
