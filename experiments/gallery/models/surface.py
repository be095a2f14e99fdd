"""Least power through a reflecting surface, in watts, at −80 dBm of noise.

The setting is that of Zhou, Pan, Ren, Wang and Nallanathan, "A Framework of Robust Transmission
Design for IRS-Aided MISO Communications With Imperfect Cascaded Channels".
"""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs, with_errors

EPS = 0.05
# Positions in metres. The base station is at the origin.
_SURFACE = np.array([50, 10])
_USERS = np.array([[70, 0], [65, -5], [70, 5], [73, 1]])


def problem(x: dict, d: dict) -> tuple:
    users, elements, _ = d["cascade"].shape
    estimate = d["direct"] + jnp.exp(1j * x["phase"]) @ d["cascade"]
    h = jo.Gaussian(estimate, var=elements * d["var"][:, None])
    sinr = (h @ x["W"]).sinr(np.arange(users), noise_var=1e-11)
    return jnp.sum(abs(x["W"]) ** 2), [sinr.ppf(0.05) / (2 ** d["rate"] - 1) - 1]


def outages(rng: Generator, x: dict, d: dict, samples: int) -> np.ndarray:
    cascade = with_errors(rng, d["cascade"], d["var"][:, None, None], samples)
    heard = (d["direct"] + np.exp(1j * x["phase"]) @ cascade) @ x["W"]
    rates = np.log2(1 + sinrs(heard, np.arange(len(d["var"])), noise_var=1e-11))
    return np.mean(rates < d["rate"], axis=0)


def draw(rng: Generator, elements: int = 6, users: int = 2, error: float = 0.01) -> dict:
    """Each entry of a cascaded channel has an error of `error` times that channel's norm."""
    places = _USERS[:users]
    to_surface = _amplitude(_SURFACE, 2.2) * complex_normal(rng, elements, 6)
    from_surface = _amplitude(places - _SURFACE, 2.0) * complex_normal(rng, users, elements)
    cascade = from_surface[:, :, None] * to_surface
    return {
        "direct": _amplitude(places, 4.0) * complex_normal(rng, users, 6),
        "cascade": cascade,
        "var": error**2 * np.sum(abs(cascade) ** 2, axis=(1, 2)),
        "rate": 2.0,
    }


def start(rng: Generator, d: dict) -> dict:
    phase = rng.uniform(0, 2 * np.pi, d["cascade"].shape[1])
    beams = rough_beams(rng, d["direct"] + np.exp(1j * phase) @ d["cascade"], 0.01)
    return {"W": beams * np.sqrt(2e-11 * (2 ** d["rate"] - 1)), "phase": phase}


def _amplitude(path: np.ndarray, exponent: float) -> np.ndarray:
    """The path loss is 30 dB at one metre."""
    return np.sqrt(1e-3 * np.linalg.norm(path, axis=-1, keepdims=True) ** -exponent)
