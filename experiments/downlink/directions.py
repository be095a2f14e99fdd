"""Rivals that choose the beams' directions by a formula, and then get the exact least powers."""

import numpy as np

import jaxoutage as jo
from experiments.downlink.problems import Downlink

# The loadings to try, relative to a link's mean gain. They run from plain zero forcing to maximum
# ratio, in steps of 0.5 dB.
_LOADINGS = np.logspace(-6, 3, 181)
# The margins to try on the duality beams' SINR target, from -6 to 18 dB in steps of 0.5 dB.
_MARGINS = np.logspace(-0.6, 1.8, 49)


def exact_power(problem: Downlink, beams: jo.Beams) -> np.ndarray:
    """The least total power of each draw with these directions. It is infinite if none will do."""
    channel, rate, eps = problem
    return np.asarray(jo.allocate_power(channel, beams, rate, eps).total_power)


def duality(problem: Downlink) -> np.ndarray:
    return exact_power(problem, jo.duality_beams(problem.channel, problem.rate))


def best_duality(problem: Downlink) -> np.ndarray:
    """The duality beams for a higher SINR, with the margin that needs the least power in each draw.

    Duality meets a target only at the errors' mean power, and an outage target needs more.
    """
    rates = np.log2(1 + (2**problem.rate - 1) * _MARGINS[:, None, None, None])
    return exact_power(problem, jo.duality_beams(problem.channel, rates)).min(0)


def best_zero_forcing(problem: Downlink) -> np.ndarray:
    """Regularised zero forcing, with the loading that needs the least power in each draw."""
    channel = problem.channel
    gains = np.sum(abs(np.asarray(channel.estimate)) ** 2, (-2, -1))
    gains += channel.tx_antennas[0] * np.asarray(channel.error_var)
    mean_gain = gains[:, np.arange(channel.users), channel.serving].mean(-1, keepdims=True)
    beams = jo.zero_forcing(channel, regularization=_LOADINGS[:, None, None] * mean_gain)
    return exact_power(problem, beams).min(0)
