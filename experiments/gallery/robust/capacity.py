"""The precoder of a link with 4 transmit and 2 receive antennas for the most 5% outage capacity.

A log-determinant has no exact law here, so the design rests on 10,000 samples of the channel.
"""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, with_errors, with_power

VAR, SAMPLES = 0.3, 10_000


def problem(x: dict, d: dict) -> tuple:
    link = d["samples"] @ x["W"]
    capacity = jnp.log2(jnp.linalg.det(np.eye(2) + link @ link.conj().mT / 0.1).real)
    return -jo.empirical(capacity).ppf(0.05), [1 - jnp.sum(abs(x["W"]) ** 2)]


def capacities(channels: np.ndarray, W: np.ndarray) -> np.ndarray:
    return np.log2(1 + np.linalg.svd(channels @ W, compute_uv=False) ** 2 / 0.1).sum(-1)


def check(rng: Generator, x: dict, d: dict, samples: int) -> tuple[float, float]:
    """The outage allowed, and that of the promised rate on fresh samples."""
    promised = float(jo.empirical(capacities(d["samples"], x["W"])).ppf(0.05))
    return 0.05, np.mean(capacities(with_errors(rng, d["H"], VAR, samples), x["W"]) < promised)


def draw(rng: Generator) -> dict:
    estimate = np.sqrt(1 - VAR) * complex_normal(rng, 2, 4)
    return {"H": estimate, "samples": with_errors(rng, estimate, VAR, SAMPLES)}


def start(rng: Generator, d: dict) -> dict:
    return {"W": with_power(d["H"].conj().T, 1)}
