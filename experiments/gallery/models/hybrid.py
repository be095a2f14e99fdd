"""The least power for 3 users, from 3 radio chains that reach 16 antennas by phase shifters."""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs, with_errors

EPS = 0.01


def problem(x: dict, d: dict) -> tuple:
    W = jnp.exp(1j * x["phase"]) @ x["digital"]
    sinr = (jo.Gaussian(d["h"], var=0.02) @ W).sinr(np.arange(3), noise_var=0.1)
    return jnp.sum(abs(W) ** 2), [jnp.log(sinr.ppf(0.01) / 7)]


def outages(rng: Generator, x: dict, d: dict, samples: int) -> np.ndarray:
    heard = with_errors(rng, d["h"], 0.02, samples) @ (np.exp(1j * x["phase"]) @ x["digital"])
    return np.mean(sinrs(heard, np.arange(3), noise_var=0.1) < 7, axis=0)


def draw(rng: Generator) -> dict:
    return {"h": complex_normal(rng, 3, 16)}


def start(rng: Generator, d: dict) -> dict:
    """Each chain points roughly at one user."""
    phase = np.angle(d["h"].conj().T @ (np.eye(3) + 0.5 * complex_normal(rng, 3, 3)))
    return {"phase": phase, "digital": rough_beams(rng, d["h"] @ np.exp(1j * phase), 0.01)}
