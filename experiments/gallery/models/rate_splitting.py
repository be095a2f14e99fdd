"""The most rate for each of 4 users, who share a common stream and have a private one each.

Stream 0 is common. A user decodes it first, cancels 99% of its power, and then decodes its own.
"""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs, with_errors, with_power

EPS = 0.05
BOUNDS = ({"share": 0}, None)


def problem(x: dict, d: dict) -> tuple:
    heard = jo.Gaussian(d["h"], var=0.03) @ x["W"]
    left = np.array([0.01, 1, 1, 1, 1])  # of each stream's power, once stream 0 is cancelled
    common = jnp.log2(1 + heard.sinr(0, noise_var=0.01).ppf(0.05))
    private = jnp.log2(1 + heard.sinr(np.arange(1, 5), left, noise_var=0.01).ppf(0.05))
    rates = [common - x["share"].sum(), private + x["share"] - x["rate"]]
    return -x["rate"], [*rates, 1 - jnp.sum(abs(x["W"]) ** 2)]


def outages(rng: Generator, x: dict, d: dict, samples: int) -> np.ndarray:
    """Of each user's first decoding step, and then of each one's second."""
    heard = with_errors(rng, d["h"], 0.03, samples) @ x["W"]
    common = np.log2(1 + sinrs(heard, 0, noise_var=0.01))
    private = np.log2(1 + sinrs(heard * [0.1, 1, 1, 1, 1], np.arange(1, 5), noise_var=0.01))
    return np.mean(np.c_[common < x["share"].sum(), private < x["rate"] - x["share"]], axis=0)


def draw(rng: Generator) -> dict:
    return {"h": complex_normal(rng, 4, 4)}


def start(rng: Generator, d: dict) -> dict:
    common = with_power(d["h"].conj().T @ complex_normal(rng, 4, 1), 0.6)
    private = with_power(rough_beams(rng, d["h"], 0.1), 0.4)
    return {"W": np.c_[common, private], "share": np.zeros(4), "rate": 0.0}
