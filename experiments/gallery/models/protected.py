"""The least power that serves 2 users, keeps their secrets, and feeds an energy harvester.

An eavesdropper (the spy) must decode neither stream, and a primary receiver of another network
must not be disturbed. The third beam carries artificial noise.
"""

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, sinrs, with_errors

EPS = np.array([0.05, 0.05, 0.01, 0.01, 0.01, 0.05])
_ERROR_VAR = {"h": 0.01, "spy": 0.1, "primary": 0.02, "harvester": 0.02}


def problem(x: dict, d: dict) -> tuple:
    def heard(name: str, var: float) -> jo.Gaussian:
        return jo.Gaussian(d[name], var=var) @ x["W"]

    served = heard("h", 0.01).sinr(np.arange(2), noise_var=0.1).ppf(0.05)
    overheard = heard("spy", 0.1).sinr(np.arange(2), noise_var=0.1).isf(0.01)
    leaked = heard("primary", 0.02).power().isf(0.01)
    harvested = heard("harvester", 0.02).power().ppf(0.05)
    sinr_margins = [jnp.log(served / 4), jnp.log(0.5 / overheard)]
    return jnp.sum(abs(x["W"]) ** 2), [*sinr_margins, 1 - leaked / 0.15, harvested / 1.5 - 1]


def outages(rng: Generator, x: dict, d: dict, samples: int) -> np.ndarray:
    """Of the two users, of their two secrets, of the primary receiver and of the harvester."""
    users, spy, primary, harvester = (
        with_errors(rng, d[name], var, samples) @ x["W"] for name, var in _ERROR_VAR.items()
    )
    failures = np.c_[
        sinrs(users, np.arange(2), noise_var=0.1) < 4,
        sinrs(np.stack([spy, spy], axis=1), np.arange(2), noise_var=0.1) > 0.5,
        np.sum(abs(primary) ** 2, axis=1) > 0.15,
        np.sum(abs(harvester) ** 2, axis=1) < 1.5,
    ]
    return failures.mean(axis=0)


def draw(rng: Generator) -> dict:
    users = {"h": complex_normal(rng, 2, 6)}
    return users | {name: complex_normal(rng, 6) for name in ("spy", "primary", "harvester")}


def start(rng: Generator, d: dict) -> dict:
    """The noise starts as the beam that only the spy hears."""
    return {"W": rough_beams(rng, np.vstack([d["h"], d["spy"], d["primary"]]), 0.01)[:, :3]}
