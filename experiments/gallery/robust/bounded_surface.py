"""The gallery's `surface` with bounded errors, as Zhou, Pan, Ren, Wang and Nallanathan state it.

Their ball holds 95% of the Gaussian errors of a cascaded channel, which has 72 real entries.
"""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import stats

import jaxoutage as jo
from experiments.gallery.models import surface
from experiments.gallery.robust.worst_case import least_sinrs

# From the results stored with their code, at the rates 1, 1.5, … 4.
PUBLISHED_DBM = np.array([18.53, 21.26, 23.50, 25.50, 27.31, 29.09, 30.90])
start = surface.start


def problem(x: dict, d: dict) -> tuple:
    h = jo.Ellipsoid(d["direct"] + jnp.exp(1j * x["phase"]) @ d["cascade"], radius=d["radius"])
    sinr = (h @ x["W"]).sinr(np.arange(2), noise_var=1e-11)
    return jnp.sum(abs(x["W"]) ** 2), [sinr.min() / (2 ** d["rate"] - 1) - 1]


def check(rng: Generator, x: dict, d: dict, samples: int) -> tuple[float, float]:
    """The target, and the least SINR that a search of the errors finds."""
    h = d["direct"] + np.exp(1j * x["phase"]) @ d["cascade"]
    return 2 ** d["rate"] - 1, least_sinrs(rng, h, x["W"], d["radius"], 1e-11, samples).min()


def radii(cascade: np.ndarray, delta: float) -> np.ndarray:
    return (
        delta * np.sqrt(6 * stats.chi2.ppf(0.95, 72) / 2) * np.linalg.norm(cascade, axis=(-2, -1))
    )


def draw(rng: Generator) -> dict:
    d = surface.draw(rng)
    return d | {"radius": radii(d["cascade"], 0.01)}
