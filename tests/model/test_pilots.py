"""Estimates from pilots, against a simulation of the pilots and against exact arithmetic."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from problems import assert_derivatives_match, complex_normal, quickly

import jaxoutage as jo

KEY = jax.random.key(5)
# Three users, two base stations and three antennas. The correlations are complex, and of rank two.
FACTORS = complex_normal(np.random.default_rng(0), 3, 2, 3, 2)
R = FACTORS @ FACTORS.conj().mT
PILOTS, SERVING = (7, 2, 7), (0, 0, 1)
SNR, AGEING = np.array([4, 2, 0.7]), np.array([0.9, -0.6, 1])
SAMPLES = 200_000


def estimated(**changes):
    given = {"key": KEY, "R": R, "pilot_snr": SNR, "noise_var": 0.3, "ageing": AGEING}
    return jo.estimated_channel(**given | {"pilots": PILOTS, "serving": SERVING} | changes)


def error_covariance(channel):
    return np.asarray(channel.error_var)[..., None, None] * np.asarray(channel.tx_corr)


def second_moment(left, right):
    """The mean of leftᴴ right over the first axis, for rows."""
    return np.einsum("b...p,b...q->...pq", left.conj(), right) / len(left)


@pytest.fixture(scope="module")
def simulated():
    """The rows in use and their estimates, [samples, K, L, N], without any formula for either.

    Pilots go through random channels, and each estimator is fitted to the samples by least squares.
    """
    rng = np.random.default_rng(1)
    rows, later = np.einsum(
        "tbklr,klpr->tbklp", complex_normal(rng, 2, SAMPLES, 3, 2, 2), FACTORS.conj()
    )
    in_use = AGEING[:, None, None] * rows + np.sqrt(1 - AGEING**2)[:, None, None] * later
    noise, estimates = complex_normal(rng, 8, SAMPLES, 2, 3), np.zeros_like(rows)
    for user, station in np.ndindex(3, 2):
        senders = [other for other in range(3) if PILOTS[other] == PILOTS[user]]
        heard = sum(np.sqrt(SNR[other]) * rows[:, other, station] for other in senders)
        heard = heard + noise[PILOTS[user], :, station]
        estimates[:, user, station] = heard @ np.linalg.lstsq(heard, in_use[:, user, station])[0]
    np.testing.assert_allclose(second_moment(in_use, in_use), R, atol=0.05)
    return in_use, estimates


def test_the_errors_are_those_of_simulated_pilots(simulated):
    errors = np.subtract(*simulated)
    expected = second_moment(errors, errors)
    assert abs(expected.imag).max() > 0.3  # so that a missing conjugate would show
    np.testing.assert_allclose(error_covariance(estimated()), expected, atol=0.03)


def test_the_estimates_and_their_contamination_are_those_of_simulated_pilots(simulated):
    ours = np.asarray(estimated(draws=SAMPLES).estimate).reshape(SAMPLES, -1)
    theirs = simulated[1].reshape(SAMPLES, -1)
    expected = second_moment(theirs, theirs)
    assert abs(expected[:6, 12:]).max() > 0.3  # users 0 and 2 share a pilot
    np.testing.assert_allclose(second_moment(ours, ours), expected, atol=0.04)
    np.testing.assert_allclose(second_moment(ours.conj(), ours), 0, atol=0.04)  # circular


@pytest.mark.slow
def test_the_outage_is_that_of_simulated_pilots(simulated):
    def maximum_ratio(estimates):
        own = estimates[:, range(3), SERVING].conj()
        return own / np.linalg.norm(own, axis=-1, keepdims=True)

    heard = abs(
        np.einsum("bkjn,bjn->bkj", simulated[0][:, :, SERVING], maximum_ratio(simulated[1]))
    )
    signal = heard[:, range(3), range(3)] ** 2
    counted = (np.log2(1 + signal / ((heard**2).sum(-1) - signal + 0.3)) < 0.5).mean(0)
    channel = estimated(draws=4000)
    tx = maximum_ratio(np.asarray(channel.estimate)[..., 0, :])[..., None]
    exact = np.asarray(jo.outage_probability(channel, jo.Beams(tx, np.ones((3, 1, 1))), 0.5))[
        ..., 0
    ]
    assert (abs(exact.mean(0) - counted) < 4.5 * exact.std(0) / 4000**0.5 + 0.004).all()


def exact_error(factors, snr, user):
    """R − s R Ψ⁻¹ R in 300-bit arithmetic, for users [K, N, rank] that all share one pilot."""
    with mpmath.workprec(300):
        matrices = [mpmath.matrix(f.tolist()) * mpmath.matrix(f.tolist()).H for f in factors]
        psi = sum((float(s) * m for s, m in zip(snr, matrices, strict=True)), mpmath.eye(3))
        own = matrices[user]
        return np.array((own - float(snr[user]) * own * psi**-1 * own).tolist(), complex)


@pytest.mark.parametrize("snr", [0, 1e-9, 1, 1e6, 1e12, 1e18, 1e30])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_any_pilot_snr_gives_the_exact_error(snr, rank):
    factors = complex_normal(np.random.default_rng(2), 3, 2, 3, rank)
    channel = estimated(R=factors @ factors.conj().mT, pilot_snr=snr * SNR, ageing=1)
    assert np.isfinite(channel.estimate).all() and abs(np.asarray(channel.estimate)).max() < 10
    for user, senders in enumerate([[0, 2], [1], [0, 2]]):
        expected = exact_error(factors[senders, 0], snr * SNR[senders], senders.index(user))
        # A singular R is itself known only to rounding, which bounds how small its error can be.
        tolerance = 1e-9 * abs(expected).max() + (1e-13 if rank < 3 else 1e-27)
        np.testing.assert_allclose(
            error_covariance(channel)[user, 0], expected, atol=tolerance, rtol=0
        )


@pytest.mark.parametrize("snr", [1e2, 1e7, 1e14])
def test_single_precision_with_path_loss_and_a_narrow_spread(snr, float32):
    scattering = np.asarray(jo.local_scattering(32, np.array([[0.2], [-0.5]]), 0.02))
    channel = jo.estimated_channel(KEY, 1e-12 * scattering, 1e12 * snr, 1e-13)
    values, vectors = np.linalg.eigh(scattering.astype(complex))
    left = abs(values) / (1 + snr * abs(values))
    expected = (vectors * left[..., None, :]) @ vectors.conj().mT
    np.testing.assert_allclose(1e12 * error_covariance(channel), expected, atol=1e-5)
    power = (abs(1e6 * np.asarray(channel.estimate)) ** 2).mean(-1)
    assert ((power > 0.01) & (power < 10)).all()


def test_a_blocked_link_has_no_estimate_and_no_error():
    channel = estimated(R=R * np.array([1, 0])[:, None, None])
    assert (
        not np.asarray(channel.estimate)[:, 1].any()
        and not np.asarray(channel.error_var)[:, 1].any()
    )
    np.testing.assert_allclose(error_covariance(channel)[:, 0], error_covariance(estimated())[:, 0])


def test_a_draw_depends_only_on_the_key_and_its_index():
    many = np.asarray(estimated(draws=9).estimate)
    np.testing.assert_allclose(estimated(draws=4).estimate, many[:4], rtol=1e-13)
    np.testing.assert_allclose(
        estimated(key=jax.random.fold_in(KEY, 6)).estimate, many[6], rtol=1e-13
    )
    # A batch of correlations is a batch of independent draws.
    np.testing.assert_allclose(estimated(R=np.stack([R] * 9)).estimate, many, rtol=1e-12)
    few, more = (np.asarray(estimated(R=np.stack([[R]] * 2), draws=n).estimate) for n in (2, 3))
    np.testing.assert_allclose(few, more[:, :2], rtol=1e-12)
    assert len(np.unique(more[..., 0, 0, 0, 0].round(9))) == 6


def test_every_pilot_snr_has_the_same_underlying_draws():
    snr = np.array([1e3, 1e6, 1e9])[:, None, None]
    found = np.asarray(estimated(pilot_snr=snr, pilots=None, draws=4).estimate)
    assert found.shape == (3, 4, 3, 2, 1, 3)
    assert abs(found[0] - found[2]).max() < 1e-2 and 0 < abs(found[1] - found[2]).max() < 1e-5
    distinct = estimated(pilot_snr=snr, pilots=[4, 1, 0], draws=4)
    np.testing.assert_array_equal(distinct.estimate, found)


def test_the_result_is_a_downlink_with_the_true_signal():
    channel = estimated(noise_var=[1, 2, 3])
    assert (channel.signal, channel.serving, channel.rx_antennas) == ("true", SERVING, (1, 1, 1))
    np.testing.assert_array_equal(channel.noise_var, [1, 2, 3])
    np.testing.assert_allclose(np.trace(channel.tx_corr, axis1=-2, axis2=-1), 3)
    assert jo.estimated_channel(KEY, R[:2, :1], 1, 1).serving == (0, 0)


def test_under_jit_and_vmap_a_bad_draw_spoils_only_itself():
    def one(key, R, ageing):
        return estimated(key=key, R=R, ageing=ageing)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(3))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = quickly(jax.vmap(one))(keys, np.stack([R, -R, R]), np.outer([1, 1, 2], AGEING))
    np.testing.assert_allclose(found[0].estimate, estimated(draws=1).estimate[0], rtol=1e-11)
    np.testing.assert_allclose(
        error_covariance(found[0]), error_covariance(estimated()), atol=1e-12
    )
    assert np.isnan(found[1:].estimate).all() and np.isnan(found[1:].error_var).all()


def test_derivatives_where_eigenvalues_repeat():
    """The first user's R is the identity, and the second's has two eigenvalues of zero."""
    factors = complex_normal(np.random.default_rng(3), 3, 1, 3, 3)
    factors[0, 0], factors[1, 0, :, 1:] = np.eye(3), 0

    def everything(x):
        R = x["factors"] @ x["factors"].conj().mT
        channel = jo.estimated_channel(KEY, R, x["snr"], 1, pilots=(0, 1, 1), ageing=x["ageing"])
        error = channel.error_var[..., None, None] * channel.tx_corr
        both = jnp.concatenate([channel.estimate.ravel(), error.ravel()])
        return jnp.stack([both.real, both.imag])

    assert_derivatives_match(everything, {"factors": factors, "snr": SNR, "ageing": 0.8 * AGEING})


@pytest.mark.slow
def test_the_outage_has_a_derivative_in_the_geometry():
    beams = jo.Beams(complex_normal(np.random.default_rng(4), 2, 4, 1), np.ones((2, 1, 1)))

    def outage(x):
        R = jo.local_scattering(4, x["angle"], x["spread"])
        return jo.outage_probability(jo.estimated_channel(KEY, R, x["snr"], 0.1), beams, 0.5)

    point = {"angle": np.array([[0.3], [-0.4]]), "spread": 0.3, "snr": 2.0}
    assert_derivatives_match(outage, point, tolerance=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": R - 0.1 * np.eye(3)}, r"R must be positive semidefinite.*R\[0, 0\]"),
        ({"R": R + np.triu(R)}, "R must be Hermitian"),
        ({"R": R * np.nan}, "R must be finite"),
        ({"R": R[:, 0]}, r"must be \[..., K, L, N, N\].*R\[:, None\]"),
        ({"pilot_snr": -10}, "pilot_snr must be finite and not negative .a ratio, not in dB"),
        ({"pilot_snr": np.inf}, "pilot_snr must be finite"),
        ({"pilot_snr": [1, 10]}, "pilot_snr has shape.*3 users"),
        ({"ageing": [1, 1.01, 1]}, r"ageing must be a correlation between -1 and 1.*ageing\[1\]"),
        ({"noise_var": -1}, "noise_var must be finite and not negative"),
        ({"pilots": [0, 1]}, "pilots must be 3 integers"),
        ({"pilots": [0, 0.5, 1]}, "pilots must be 3 integers"),
        ({"serving": None}, "3 users and 2 base stations, so pass serving"),
        ({"serving": [0, 1, 2]}, "serving holds 2"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"R": np.stack([R, R]), "draws": 3}, r"do not broadcast: R \(2,\), draws \(3,\)"),
        ({"key": 0}, "key must be one JAX random key"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        estimated(**changes)
