"""Least power to 2 users whose packets, of 256 bits in 128 symbols, are lost 1% of the time.

The chance of a loss at a given SINR is the normal approximation of Polyanskiy, Poor and Verdú.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, sinrs, with_errors, zero_forcing


def lost(sinr: Array) -> Array:
    dispersion = sinr * (2 + sinr) / (1 + sinr) ** 2
    return ndtr((2 * np.log(2) - jnp.log1p(sinr)) * jnp.sqrt(128 / dispersion))


def problem(x: dict, d: dict) -> tuple:
    sinr = (jo.Gaussian(d["h"], var=0.02) @ x["W"]).sinr(np.arange(2), noise_var=0.1)
    return jnp.sum(abs(x["W"]) ** 2), [jnp.log(0.01 / sinr.expect(lost))]


def check(rng: Generator, x: dict, d: dict, samples: int) -> tuple[float, float]:
    """The share of packets that may be lost, and the worst user's in a simulation."""
    heard = with_errors(rng, d["h"], 0.02, samples) @ x["W"]
    return 0.01, np.asarray(lost(sinrs(heard, np.arange(2), 0.1))).mean(0).max()


def draw(rng: Generator) -> dict:
    return {"h": complex_normal(rng, 2, 4)}


def start(rng: Generator, d: dict) -> dict:
    return {"W": zero_forcing(d["h"], 0) * 0.7}
