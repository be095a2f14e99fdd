"""The two cells of docs/massive_mimo.md, and the rates at 1% outage that each method gives them.

Two base stations face each other from 500 m apart, and each serves six users. The noise is 1, and
so is the gain of an antenna at the cell edge.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxoutage as jo

EPS = 0.01
SERVING = np.repeat([0, 1], 6)
SHARED_PILOTS = np.tile(np.arange(6), 2)
OURS = "Our design"
RIVALS = {
    "Duality": jo.duality_beams,
    "Multi-cell MMSE": jo.robust_max_sinr,
    "Zero forcing": jo.zero_forcing,
    "Maximum ratio": jo.maximum_ratio,
}

_HIGHEST_RATE = 10.0
_BISECTIONS = 11


def correlations(draws: int, antennas: int) -> np.ndarray:
    """R [draws, K, L, N, N], with new places for the users in each draw."""
    rng, shape = np.random.default_rng(0), (draws, len(SERVING))
    from_own = rng.uniform(80, 250, shape) * np.exp(1j * rng.uniform(-1, 1, shape))
    is_own = SERVING[:, None] == np.arange(2)
    places = np.where(is_own, from_own[..., None], 500 - from_own[..., None])
    gain = (abs(places) / 250) ** -3.7
    return gain[..., None, None] * jo.local_scattering(antennas, np.angle(places), np.deg2rad(10))


def estimate(
    R: np.ndarray,
    pilot_snr_db: float = 10,
    pilots: np.ndarray | None = None,
    ageing: float = 1,
    antennas: float = np.inf,
) -> jo.Channel:
    """Only the first `antennas` of each array are used, so that one program serves every count."""
    is_on = np.arange(R.shape[-1]) < antennas
    R, snr = R * np.outer(is_on, is_on), 10 ** (pilot_snr_db / 10)
    key = jax.random.key(0)
    return jo.estimated_channel(key, R, snr, 1.0, pilots=pilots, ageing=ageing, serving=SERVING)


def mean_rates(channel: jo.Channel) -> dict[str, np.ndarray]:
    """Each draw's rate, averaged over its users, when every beam has the power 1."""
    rates = {OURS: jo.design_beams(channel, EPS, progress=False).rates}
    rates |= {name: jo.outage_rate(channel, beams(channel), EPS) for name, beams in RIVALS.items()}
    return {name: np.mean(np.asarray(rate), (-2, -1)) for name, rate in rates.items()}


def common_rates(channel: jo.Channel) -> dict[str, np.ndarray]:
    """The highest rate that all users of a draw can have, with that same power in total."""

    def allocated(directions: Callable[..., jo.Beams], rate: np.ndarray) -> jo.Design:
        beams = directions(channel, rate) if directions is jo.duality_beams else directions(channel)
        return jo.allocate_power(channel, beams, rate, EPS, progress=False)

    least_power = {OURS: partial(jo.minimize_power, channel, eps=EPS, progress=False)}
    least_power |= {name: partial(allocated, directions) for name, directions in RIVALS.items()}
    return {name: _highest_rate(design, channel) for name, design in least_power.items()}


def _highest_rate(least_power: Callable[..., jo.Design], channel: jo.Channel) -> np.ndarray:
    """Bisection on the rate. A rate that cannot be reached has infinite power."""
    low, high = np.zeros(channel.batch_shape), np.full(channel.batch_shape, _HIGHEST_RATE)
    for _ in range(_BISECTIONS):
        rate = (low + high) / 2
        fits = np.asarray(least_power(rate[..., None, None]).total_power) <= channel.users
        low, high = np.where(fits, rate, low), np.where(fits, high, rate)
    return low
