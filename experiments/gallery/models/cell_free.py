"""16 access points of 2 antennas serve 6 users together, each within its own 200 mW.

The channels are columns, known by their MMSE estimates, and scaled so that the noise is 1.
"""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs

EPS = 0.01
_POINTS, _ANTENNAS, _USERS = 16, 2, 6
_PILOT_MILLIWATTS, _SPREAD_RADIANS = 100, 0.26


def problem(x: dict, d: dict) -> tuple:
    h = jo.Gaussian(d["h"], d["cov"])
    sinr = (h.conj() @ x["W"]).sinr(np.arange(6), noise_var=1.0)
    spent = jnp.sum(abs(x["W"].reshape(16, -1)) ** 2, axis=1)  # by each access point
    return -x["rate"], [jnp.log2(1 + sinr.ppf(0.01)) - x["rate"], 1 - spent / 200]


def outages(rng: Generator, x: dict, d: dict, samples: int) -> np.ndarray:
    errors = np.linalg.cholesky(d["cov"]) @ complex_normal(rng, *d["h"].shape, samples)
    heard = (d["h"] + np.moveaxis(errors, -1, 0)).conj() @ x["W"]
    return np.mean(np.log2(1 + sinrs(heard, np.arange(_USERS), noise_var=1.0)) < x["rate"], axis=0)


def draw(rng: Generator) -> dict:
    """Users and access points lie at random in a square of 200 m, 10 m apart in height."""
    paths = rng.uniform(0, 200, (_USERS, 1, 2)) - rng.uniform(0, 200, (_POINTS, 2))
    loss_db = 30.5 + 36.7 * np.log10(np.hypot(np.linalg.norm(paths, axis=-1), 10))
    gain = 10 ** ((94 - loss_db) / 10)  # of one mW, over a noise of −94 dBm
    correlation = _local_scattering(rng.uniform(-1.5, 1.5, (_USERS, _POINTS)))
    powers, basis = np.linalg.eigh(gain[..., None, None] * correlation)
    errors = powers / (1 + _PILOT_MILLIWATTS * powers)
    known = np.sqrt(powers - errors) * complex_normal(rng, *powers.shape)
    blocks = (basis * errors[..., None, :]) @ basis.conj().mT
    cov = np.einsum("klij,lm->klimj", blocks, np.eye(_POINTS))
    return {
        "h": (basis @ known[..., None]).reshape(_USERS, -1),
        "cov": cov.reshape(_USERS, _POINTS * _ANTENNAS, -1),
    }


def start(rng: Generator, d: dict) -> dict:
    beams = rough_beams(rng, d["h"].conj() / np.linalg.norm(d["h"], axis=1, keepdims=True), 0.1)
    spent = np.sum(abs(beams.reshape(_POINTS, -1)) ** 2, axis=1)
    return {"W": beams * np.sqrt(200 / spent.max()), "rate": 0.0}


def _local_scattering(angle: np.ndarray) -> np.ndarray:
    """The small-angle form of the correlation, with which the stored draws were made."""
    gap = np.pi * (np.arange(_ANTENNAS)[:, None] - np.arange(_ANTENNAS))
    angle = angle[..., None, None]
    return np.exp(1j * gap * np.sin(angle) - (_SPREAD_RADIANS * gap * np.cos(angle)) ** 2 / 2)
