"""What the designs ask of the outage on lanes: a warm start, and a cost that follows the job."""

import math

import jax
import numpy as np
import pytest
from problems import complex_normal, quickly, random_correlation

import jaxoutage as jo
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import sinr_terms
from jaxoutage._outage.moments import Moments
from jaxoutage.quadform._core import Method


def cells(count, each, antennas, signal="true"):
    """A function from one draw's transmit beams to its amplitudes, and such beams."""
    rng, users = np.random.default_rng(0), count * each
    fields = complex_normal(rng, 1, users, count, 1, antennas), 0.1, 0.05
    tx_corr, serving = random_correlation(rng, 1, users, count, antennas), np.arange(users) // each
    channel = jo.Channel(*fields, tx_corr, serving=serving, signal=signal)

    def amplitudes(tx):
        lanes = LaneChannel.of(channel, Layout.of(channel, (1,) * users))
        return Amplitudes.of(lanes, LaneBeams(tx, np.ones((users, 1, 1, 1), complex)))

    return amplitudes, complex_normal(rng, users, 1, antennas, 1)


@pytest.mark.parametrize("signal", ["true", pytest.param("estimated", marks=pytest.mark.slow)])
def test_any_guess_gives_the_same_rates(signal):
    amplitudes, tx = cells(1, 2, 2, signal)

    @quickly
    def sinr(guess):
        rates = exact.rates(sinr_terms(amplitudes(tx)), jax.numpy.array(0.05), Method(), guess)
        return jax.numpy.expm1(exact.LOG2 * rates)

    cold = np.asarray(sinr(np.zeros((2, 1, 1))))
    for factor in (1, 1.001, 0.5, 1e-30, 1e30, np.inf, np.nan, -1):
        np.testing.assert_allclose(sinr(cold * factor), cold, rtol=1e-11)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def test_no_array_of_a_large_cell_grows_as_the_fourth_power_of_its_users():
    count, each, antennas = 2, 48, 64
    amplitudes, tx = cells(count, each, antennas)

    def total(tx):
        heard = amplitudes(tx)
        rates = exact.rates(sinr_terms(heard), jax.numpy.array(0.05), Method())
        return rates.sum() + Moments.of(heard).variance.sum()

    program = jax.make_jaxpr(jax.grad(total))(tx).jaxpr
    sizes = [math.prod(y.aval.shape) for step in equations(program) for y in step.outvars]
    # The largest are the correlations, and an n × n matrix for each stream at each of six nodes.
    assert max(sizes) <= count * each * max(count * antennas**2, 6 * each**2)
