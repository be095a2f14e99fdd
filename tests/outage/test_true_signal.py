"""Outage when the true channel is the signal, against references that share no code with it."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from problems import assert_derivatives_match, complex_normal, quickly, random_correlation
from scipy import integrate

import jaxoutage as jo

# serving, transmitters, transmit antennas, receive antennas, streams
LAYOUTS = {
    "links": ((0, 1, 2), 3, 2, 2, 1),
    "cells": ((1, 0, 1), 3, 4, 2, 2),
    "downlink": ((0, 0, 0), 1, 3, 1, 1),
    "sixteen streams": ((0,) * 8, 1, 16, 2, 2),
}


@functools.cache
def problem(name):
    """Draws: general, of small errors, with a zero estimate, and with correlations of rank one."""
    serving, cells, nt, nr, streams = LAYOUTS[name]
    rng, links = np.random.default_rng(len(name)), (4, len(serving), cells)
    estimate = complex_normal(rng, *links, nr, nt)
    estimate[2] = 0
    error = rng.uniform(0.05, 0.2, links) * np.array([1, 1e-3, 1, 1])[:, None, None]
    tx_corr, rx_corr = random_correlation(rng, *links, nt), random_correlation(rng, *links, nr)
    factor = complex_normal(rng, *links[1:], nt, 1)
    tx_corr[3] = factor @ factor.conj().mT
    channel = jo.Channel(estimate, 0.1, error, tx_corr, rx_corr, serving=serving, signal="true")
    tx, rx = (complex_normal(rng, *links[:2], n, streams) for n in (nt, nr))
    return channel, jo.Beams(tx, rx)


def by_inversion(channel, beams, rates, draw, user, stream):
    """Gil-Pelaez's integral, with the amplitudes' covariance written out from the model."""
    tx, u = np.asarray(beams.tx[draw]), np.asarray(beams.rx[draw, user, :, stream])
    link = {
        name: np.asarray(getattr(channel, name))[draw, user]
        for name in ("estimate", "error_var", "tx_corr", "rx_corr")
    }
    sent = [(cell, v) for k, cell in enumerate(channel.serving) for v in tx[k].T]
    mean = np.array([u.conj() @ link["estimate"][cell] @ v for cell, v in sent])
    scale = link["error_var"] * (u.conj() @ link["rx_corr"] @ u).real
    cov = np.array(
        [
            [(a == b) * scale[a] * (w.conj() @ link["tx_corr"][a] @ v) for b, w in sent]
            for a, v in sent
        ]
    )
    signs = np.ones(len(sent))
    signs[user * tx.shape[-1] + stream] = -1 / (2 ** float(rates[draw, user, stream]) - 1)
    noise, identity = 0.1 * np.vdot(u, u).real, np.eye(len(sent))

    def integrand(log_t):
        s = 1j * np.exp(log_t)
        matrix = identity - s * cov * signs
        exponent = s * (noise + (mean.conj() * signs) @ np.linalg.solve(matrix, mean))
        return (np.exp(exponent) / np.linalg.det(matrix)).imag

    return 0.5 + integrate.quad(integrand, -40, 9, epsabs=1e-9, limit=2000)[0] / np.pi


@pytest.mark.parametrize(
    "name", ["links", "cells", "downlink", pytest.param("sixteen streams", marks=pytest.mark.slow)]
)
def test_rates_have_the_outage_asked_for(name):
    channel, beams = problem(name)
    for eps in (1e-6, 0.05, 0.9):
        rates = jo.outage_rate(channel, beams, eps)
        np.testing.assert_allclose(jo.outage_probability(channel, beams, rates), eps, rtol=1e-8)
    rates = jo.outage_rate(channel, beams, 0.05)
    for draw in range(4):
        assert abs(by_inversion(channel, beams, rates, draw, 2, 0) - 0.05) < 1e-7


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("links", marks=pytest.mark.slow),
        pytest.param("cells", marks=pytest.mark.slow),
        "downlink",
    ],
)
def test_simulation_agrees(name):
    channel, beams = problem(name)
    rates = jo.outage_rate(channel, beams, 0.1)
    found = jo.simulate_outage(jax.random.key(0), channel, beams, rates, samples=20_000)
    assert abs(found.probability - 0.1).max() <= 4.5 * np.sqrt(0.1 * 0.9 / 20_000)


def with_fields(channel, **fields):
    """Of the same shapes, so that nothing compiles again."""
    full = {k: np.broadcast_to(v, getattr(channel, k).shape) for k, v in fields.items()}
    return dataclasses.replace(channel, **full)


@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_rayleigh_links_have_the_closed_form(noise):
    channel, beams = problem("links")
    channel = with_fields(channel, estimate=0j, noise_var=noise)
    u, v = np.asarray(beams.rx[..., 0]), np.asarray(beams.tx[..., 0])
    powers = np.einsum("bkr,bklrs,bks->bkl", u.conj(), channel.rx_corr, u).real * channel.error_var
    powers *= np.einsum("blr,bklrs,bls->bkl", v.conj(), channel.tx_corr, v).real
    signal = np.einsum("bkk->bk", powers)
    for rate in (1e-290, 1e-85, 1e-12, 1e-4, 0.5, 3.0, 40.0, 990.0):
        ratio = np.expm1(rate * np.log(2)) / signal
        log_success = -np.log1p(ratio[..., None] * powers * (1 - np.eye(3))).sum(-1)
        log_success -= noise * (abs(u) ** 2).sum(-1) * ratio
        outage = jo.outage_probability(channel, beams, np.full((4, 3, 1), rate))
        np.testing.assert_allclose(outage[..., 0], -np.expm1(log_success), rtol=1e-10)


@pytest.mark.parametrize("error", [1e-14, 1e-30, 1e-200, 0.0])
def test_vanishing_errors_give_the_nominal_rate(error):
    channel, beams = problem("downlink")
    u, v = np.asarray(beams.rx[..., 0]), np.asarray(beams.tx[..., 0])
    powers = abs(np.einsum("bkr,bkrt,bjt->bkj", u.conj(), channel.estimate[:, :, 0], v)) ** 2
    signal = np.einsum("bkk->bk", powers)
    nominal = np.log2(1 + signal / (powers.sum(-1) - signal + 0.1 * abs(u[..., 0]) ** 2))[..., None]
    channel = with_fields(channel, error_var=error)
    np.testing.assert_allclose(jo.outage_rate(channel, beams, 0.01), nominal, atol=1e-5)
    np.testing.assert_array_equal(jo.outage_probability(channel, beams, 0.9 * nominal), 0)
    np.testing.assert_array_equal(jo.outage_probability(channel, beams, 1.1 * nominal + 0.01), 1)


@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_outage_is_one_above_an_overloaded_cells_ceiling(noise):
    channel, beams = problem("downlink")
    channel, tx = with_fields(channel, noise_var=noise), np.array(beams.tx)
    tx[:, 0] = 0.6 * tx[:, 1] + 0.8j * tx[:, 2]  # so its SINR is below 0.6² + 0.8² = 1
    beams = jo.Beams(tx, beams.rx)
    for rate in (1.0, 1.0001, 5.0, 5000.0):
        outage = jo.outage_probability(channel, beams, np.full((4, 3, 1), rate))
        np.testing.assert_array_equal(outage[:, 0], 1)
    rates = jo.outage_rate(channel, beams, 0.999)
    assert rates[:, 0].max() < 1
    np.testing.assert_allclose(jo.outage_probability(channel, beams, rates), 0.999, rtol=1e-8)


@pytest.mark.parametrize("rounded, within", [(np.complex128, 1e-6), (np.complex64, 2e-3)])
def test_a_beam_that_no_error_reaches_has_the_same_rate_in_any_basis(rounded, within):
    """Its variance is then only rounding. In a third of the draws, so is its mean."""
    channel, beams = problem("downlink")
    rng = np.random.default_rng(0)

    def rates(basis, estimate, tx):
        links = basis[:, None, None]
        tx_corr = ((links * [0, 1, 2]) @ links.conj().mT).astype(rounded).astype(complex)
        turned = with_fields(channel, estimate=estimate @ links.conj().mT, tx_corr=tx_corr)
        return jo.outage_rate(turned, jo.Beams(basis[:, None] @ tx, beams.rx), 0.1)

    for trial in range(9):
        estimate, tx = complex_normal(rng, 4, 3, 1, 1, 3), complex_normal(rng, 4, 3, 3, 1)
        tx[:, 0, 1:] = 0
        estimate[..., 0] *= trial % 3
        basis = np.linalg.qr(complex_normal(rng, 4, 3, 3))[0]
        found, expected = rates(basis, estimate, tx), rates(np.eye(3) + 0 * basis, estimate, tx)
        assert abs(found - expected).max() < within


@pytest.mark.slow
def test_a_zero_beam_sends_nothing_and_spoils_no_gradient():
    channel, beams = problem("downlink")
    tx = np.array(beams.tx) * np.array([0, 1, 1])[:, None, None]
    rates = jo.outage_rate(channel, jo.Beams(tx, beams.rx), 0.05)
    np.testing.assert_array_equal(rates[:, 0], 0)
    assert abs(by_inversion(channel, jo.Beams(tx, beams.rx), rates, 0, 1, 0) - 0.05) < 1e-7
    gradient = jax.grad(lambda tx: jo.outage_rate(channel, jo.Beams(tx, beams.rx), 0.05).sum())
    assert np.isfinite(quickly(gradient)(tx)).all()


@pytest.mark.parametrize(
    ("function", "name", "target"),
    [
        pytest.param(jo.outage_rate, "cells", 0.05, marks=pytest.mark.slow),
        (jo.log_outage_probability, "downlink", 0.05),
        pytest.param(jo.chernoff_bound, "downlink", 0.05, marks=pytest.mark.slow),
    ],
)
def test_gradients_at_repeated_and_zero_eigenvalues(function, name, target):
    channel, beams = problem(name)
    tx, tx_corr = np.array(beams.tx), np.array(channel.tx_corr)
    # White errors and orthonormal beams make all of a block's eigenvalues equal.
    size, streams = tx.shape[-2:]
    tx_corr[0], basis = np.eye(size), np.tile(np.eye(size), 2)
    for place, user in enumerate((0, 2, 1)):
        tx[0, user] = basis[:, place * streams : (place + 1) * streams]

    def value(point):
        tx, rx, estimate, (error, noise, level) = point
        fields = (estimate, 0.1 * noise, channel.error_var * error, tx_corr, channel.rx_corr)
        moved = jo.Channel(*fields, serving=channel.serving, signal="true")
        return function(moved, jo.Beams(tx, rx), target * level)

    point = (tx, beams.rx, channel.estimate, np.ones(3))
    assert_derivatives_match(value, point, step=1e-5, apart=function is jo.log_outage_probability)


def test_the_chernoff_bound_is_the_least_of_its_family():
    channel, beams = problem("downlink")
    rates = jo.outage_rate(channel, beams, 1e-3)
    bound = np.asarray(jo.chernoff_bound(channel, beams, rates))
    assert np.all((bound > 1e-3) & (bound < 0.1))
    # One Rayleigh stream alone: the least of e^(s n) / (1 + s S / γ) is at s = 1 / n − γ / S.
    alone = jo.Beams(np.array(beams.tx) * np.array([1, 0, 0])[:, None, None], beams.rx)
    outage = jo.outage_probability(channel, alone, rates)[2, 0, 0]
    fade = -np.log1p(-outage)
    bound = jo.chernoff_bound(channel, alone, rates)[2, 0, 0]
    np.testing.assert_allclose(bound, fade * np.exp(1 - fade), rtol=1e-9)


@pytest.mark.parametrize("eps", [1e-6, 0.1])
def test_single_precision_at_physical_scale(eps):
    channel, beams = problem("downlink")
    expected = np.asarray(jo.outage_rate(channel, beams, eps))
    with jax.enable_x64(False):
        variances = 1e-13 * np.asarray(channel.noise_var), 1e-13 * np.asarray(channel.error_var)
        fields = (10**-6.5 * np.asarray(channel.estimate), *variances)
        correlations = np.asarray(channel.tx_corr), np.asarray(channel.rx_corr)
        single = jo.Channel(*fields, *correlations, serving=channel.serving, signal="true")
        rates = jo.outage_rate(single, jo.Beams(np.asarray(beams.tx), np.asarray(beams.rx)), eps)
    assert rates.dtype == np.float32
    np.testing.assert_allclose(rates, expected, rtol=1e-4)


def test_a_hopeless_rate_fails_where_its_saddle_is_beyond_the_floats(float32):
    rng, links = np.random.default_rng(0), (2000, 2, 2)
    error = 10 ** rng.uniform(-16, -7, links) * (rng.random(links) < 0.7)
    channel = jo.Channel(complex_normal(rng, *links, 1, 1), 10.0, error, signal="true")
    beams, rates = jo.Beams(*np.ones((2, 2, 1, 1))), rng.uniform(70, 120, (2000, 2, 1))
    np.testing.assert_array_equal(jo.outage_probability(channel, beams, rates), 1)


def test_cells_that_share_a_gram_matrix_agree_with_those_that_do_not():
    channel, beams = problem("cells")
    each = with_fields(channel, tx_corr=np.eye(4))
    shared = dataclasses.replace(channel, tx_corr=None)
    rates = (jo.outage_rate(found, beams, 0.05) for found in (shared, each))
    np.testing.assert_allclose(*rates, rtol=1e-10)


def test_the_series_is_right_or_nan():
    channel, beams = problem("links")
    rates = jo.outage_rate(channel, beams, 0.05)
    outage = np.asarray(jo.outage_probability(channel, beams, rates, method="series"))
    assert np.isnan(outage[1]).all()  # small errors need far more terms
    assert not np.isnan(outage[2]).any()
    np.testing.assert_allclose(outage[~np.isnan(outage)], 0.05, rtol=1e-6)


def test_the_papers_decay_refuses():
    with pytest.raises(ValueError, match="signal='estimated'"):
        jo.outage_decay(*problem("links"), 1.0)
