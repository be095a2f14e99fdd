"""Least power from 3 access points of 2 antennas to 2 users, when any link may be blocked.

A link is blocked with probability 0.1, and then loses 20 dB. A user has 2³ states of its links.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs, with_errors

_BLOCKED = np.array(list(itertools.product([False, True], repeat=3)))  # state, access point
GAINS = np.where(_BLOCKED, 0.1, 1).repeat(2, axis=1)[:, None]  # state, user, antenna
CHANCES = np.where(_BLOCKED, 0.1, 0.9).prod(1)


def problem(x: dict, d: dict) -> tuple:
    h = jo.Gaussian(d["h"], var=0.01) * GAINS
    sinr = (h @ x["W"]).sinr(np.arange(2), noise_var=0.1).mixture(0, CHANCES)
    return jnp.sum(abs(x["W"]) ** 2), [jnp.log(sinr.ppf(0.05) / 2)]


def check(rng: Generator, x: dict, d: dict, samples: int) -> tuple[float, float]:
    """The outage allowed, and the worst user's in a simulation."""
    gains = np.where(rng.random((samples, 2, 3)) < 0.1, 0.1, 1).repeat(2, axis=-1)
    heard = (gains * with_errors(rng, d["h"], 0.01, samples)) @ x["W"]
    return 0.05, np.mean(sinrs(heard, np.arange(2), 0.1) < 2, axis=0).max()


def draw(rng: Generator) -> dict:
    return {"h": complex_normal(rng, 2, 6)}


def start(rng: Generator, d: dict) -> dict:
    return {"W": rough_beams(rng, d["h"], 0.1)}
