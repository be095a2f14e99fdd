"""Inputs on which a sum cancels to nothing but rounding, under every way of compiling.

XLA may compute that sum again in each kernel, and round it differently each time.
"""

import jax
import numpy as np
import pytest
from problems import complex_normal, optimized, quickly

import jaxoutage as jo
from experiments.stress.compiling import run_once
from jaxoutage import quadform

DRAWS = 65


def as_a_users_jit(function):
    def call(*arguments):
        with optimized():
            return jax.jit(function).lower(*arguments).compile()(*arguments)

    return call


def as_a_large_job(function):
    def call(*arguments):
        with optimized():
            return run_once(function, *arguments)

    return call


each_compiler = pytest.mark.parametrize("compiled", [quickly, as_a_large_job, as_a_users_jit])


@each_compiler
@pytest.mark.parametrize("size", [2, 3])
def test_a_mean_along_an_eigenvector(compiled, size):
    rng, values = np.random.default_rng(size), np.arange(1.0, size + 1)
    basis = np.linalg.qr(complex_normal(rng, DRAWS, size, size))[0]
    cov = (basis * values) @ basis.conj().mT

    def terms(mean, cov):
        return jax.jvp(lambda scale: quadform.from_gaussian(mean, scale * cov), (1.0,), (1.0,))

    (weights, powers), (slopes, _) = compiled(terms)(basis[..., 0], cov)
    assert abs(weights - values).max() < 1e-13
    assert abs(slopes - values).max() < 1e-13
    assert abs(powers - (values == 1)).max() < 1e-13


@pytest.mark.parametrize("compiled", [quickly, as_a_users_jit])
def test_small_errors_of_rank_one_leave_the_nominal_rate_a_step(compiled):
    """Given one amplitude, the others have no variance left."""
    rng = np.random.default_rng(0)
    estimate, tx = complex_normal(rng, DRAWS, 3, 3), complex_normal(rng, DRAWS, 3, 3)
    along = complex_normal(rng, DRAWS, 3, 1, 3, 1)
    fields = estimate[:, :, None, None], 0.1, 1e-20, along @ along.conj().mT
    channel = jo.Channel(*fields, serving=[0] * 3, signal="true")
    beams = jo.Beams(tx[..., None], np.ones((DRAWS, 3, 1, 1)))
    powers = abs(estimate @ tx.mT) ** 2
    own = powers.diagonal(0, 1, 2)
    nominal = np.log2(1 + own / (powers.sum(-1) - own + 0.1))[..., None]
    rates = nominal * np.array([0.999, 1.001, 0.999])[:, None]
    outage = compiled(jo.outage_probability)(channel, beams, rates)
    assert abs(outage[..., 0] - np.array([0, 1, 0])).max() < 1e-12


@each_compiler
def test_the_nominal_rate_always_fails(compiled):
    """The own link's error is a disturbance, so the threshold is where the support starts."""
    estimate = complex_normal(np.random.default_rng(0), 20 * DRAWS, 2, 2, 1, 1)
    channel = jo.Channel(estimate, 0.3, 0.1 * np.eye(2))
    beams = jo.Beams(*np.ones((2, len(estimate), 2, 1, 1)))
    powers = abs(estimate[..., 0, 0]) ** 2
    own = powers.diagonal(0, 1, 2)
    rates = np.log2(1 + own / (powers.sum(-1) - own + 0.3))[..., None]
    assert abs(compiled(jo.outage_probability)(channel, beams, rates) - 1).max() < 1e-9


@each_compiler
def test_beams_for_users_in_one_direction_have_unit_norm(compiled):
    estimate = complex_normal(np.random.default_rng(0), DRAWS, 3, 3)
    estimate[:, 2] = estimate[:, 0] * estimate[:, 1, :1]
    beams = compiled(jo.max_sinr)(jo.Channel.downlink(estimate, noise_var=1e-20, error_var=0.0))
    assert abs(np.linalg.norm(beams.tx, axis=-2) - 1).max() < 1e-14


def test_eigenvalues_that_round_below_zero_are_one_zero():
    """As of a covariance of rank one that was once stored in single precision."""
    rng = np.random.default_rng(0)
    along, mean = complex_normal(rng, DRAWS, 3, 1), complex_normal(rng, DRAWS, 3)
    cov = (along @ along.conj().mT).astype(np.complex64).astype(complex)

    def mean_of_form(cov):
        return sum(quadform.from_gaussian(mean, cov)).sum()

    assert abs(quickly(jax.grad(mean_of_form))(cov) - np.eye(3)).max() < 1e-6
