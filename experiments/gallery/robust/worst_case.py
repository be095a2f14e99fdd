"""Least power in a downlink whose every SINR target holds for every error in a ball."""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, sinrs, zero_forcing

NOISE_VAR = 0.1


def problem(x: dict, d: dict) -> tuple:
    h = jo.Ellipsoid(d["h"], radius=d["radius"])
    sinr = (h @ x["W"]).sinr(np.arange(len(d["h"])), noise_var=0.1)
    return jnp.sum(abs(x["W"]) ** 2), [jnp.log(sinr.min() / d["target"])]


def check(rng: Generator, x: dict, d: dict, samples: int) -> tuple[float, float]:
    """The target, and the least SINR that a search of the errors finds."""
    return d["target"], least_sinrs(rng, d["h"], x["W"], d["radius"], NOISE_VAR, samples).min()


def least_sinrs(
    rng: Generator, h: np.ndarray, W: np.ndarray, radius: np.ndarray, noise_var: float, samples: int
) -> np.ndarray:
    """Of each user, by a random search that narrows around the worst error so far."""
    users, radius = np.arange(len(h)), np.reshape(radius, (-1, 1))
    worst = complex_normal(rng, *h.shape)
    for spread in np.geomspace(1, 1e-3, 100):
        ways = worst + spread * complex_normal(rng, samples // 100, *h.shape)
        ways[0] = worst
        ways /= np.linalg.norm(ways, axis=-1, keepdims=True)
        found = sinrs((h + radius * ways) @ W, users, noise_var)
        worst = ways[found.argmin(0), users]
    return found.min(0)


def draw(
    rng: Generator, users: int = 3, antennas: int = 5, radius: float = 0.1, target: float = 10.0
) -> dict:
    return {"h": complex_normal(rng, users, antennas), "radius": radius, "target": target}


def start(rng: Generator, d: dict) -> dict:
    return {"W": zero_forcing(d["h"], 0) * np.sqrt(2 * NOISE_VAR * d["target"])}
