"""The least power with which 6 antennas send one stream to each of two groups of 3 users."""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs, with_errors

EPS = 0.05
GROUPS = np.array([0, 0, 0, 1, 1, 1])


def problem(x: dict, d: dict) -> tuple:
    sinr = (jo.Gaussian(d["h"], var=0.01) @ x["W"]).sinr(GROUPS, noise_var=0.1)
    return jnp.sum(abs(x["W"]) ** 2), [jnp.log(sinr.ppf(0.05) / 3)]


def outages(rng: Generator, x: dict, d: dict, samples: int) -> np.ndarray:
    heard = with_errors(rng, d["h"], 0.01, samples) @ x["W"]
    return np.mean(sinrs(heard, GROUPS, noise_var=0.1) < 3, axis=0)


def draw(rng: Generator) -> dict:
    return {"h": complex_normal(rng, 6, 6)}


def start(rng: Generator, d: dict) -> dict:
    """Each group's beam is the sum of its users' beams, at random phases."""
    mix = np.eye(2)[GROUPS] * np.exp(2j * np.pi * rng.random((6, 1)))
    return {"W": rough_beams(rng, d["h"], 0.05) @ mix}
