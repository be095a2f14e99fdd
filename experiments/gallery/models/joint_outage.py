"""The highest rate that 4 users all reach at once, 95% of the time, with 1 W from 4 antennas.

The setting is that of Cui and Yu, "Uncertainty Injection: A Deep Learning Method for Robust
Optimization", but the beams' directions are free.
"""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs, with_errors, with_power

EPS = 0.05


def problem(x: dict, d: dict) -> tuple:
    sinr = (jo.Gaussian(d["h"], var=0.075) @ x["W"]).sinr(np.arange(4), noise_var=10**-3.5)
    target = jnp.exp(x["log_sinr"])
    all_served = sinr.logsf(target).sum()  # a log probability: the users' errors are independent
    return -jnp.log2(1 + target), [1 - all_served / np.log(0.95), 1 - jnp.sum(abs(x["W"]) ** 2)]


def outages(rng: Generator, x: dict, d: dict, samples: int) -> np.ndarray:
    """One number: how often the worst user misses the target."""
    heard = with_errors(rng, d["h"], 0.075, samples) @ x["W"]
    worst = sinrs(heard, np.arange(4), noise_var=10**-3.5).min(axis=1, keepdims=True)
    return np.mean(worst < np.exp(x["log_sinr"]), axis=0)


def draw(rng: Generator) -> dict:
    return {"h": np.sqrt(1 - 0.075) * complex_normal(rng, 4, 4)}


def start(rng: Generator, d: dict) -> dict:
    return {"W": with_power(rough_beams(rng, d["h"], 0.05), 1.0), "log_sinr": -1.0}
