"""Rate splitting for the most ergodic sum rate, with 3 users and 3 antennas at 20 dB.

Stream 0 is common. Every user decodes it first, cancels it, and then decodes its own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo
from experiments.gallery.signals import complex_normal, rough_beams, with_errors, with_power

VAR = 0.06


def problem(x: dict, d: dict) -> tuple:
    heard = jo.Gaussian(d["h"], var=0.06) @ x["W"]
    common = heard.sinr(0, noise_var=0.01).ergodic_rate()
    private = heard[:, 1:].sinr(np.arange(3), noise_var=0.01).ergodic_rate()
    return -x["common"] - private.sum(), [common - x["common"], 1 - jnp.sum(abs(x["W"]) ** 2)]


def sampled_problem(x: dict, d: dict) -> tuple:
    """The field's usual statement, with averages over the channels `d["samples"]`."""
    common, private = sampled_rates(jnp, d["samples"] @ x["W"])
    return -x["common"] - private.sum(), [common - x["common"], 1 - jnp.sum(abs(x["W"]) ** 2)]


def sampled_rates(xp: Any, heard: Any) -> tuple:
    """Each user's mean rate for the common stream and for its own, from [samples, user, stream]."""
    powers = heard.real**2 + heard.imag**2
    private = powers[..., 1:].sum(-1) + 0.01
    others = private - (powers[..., 1:] * np.eye(3)).sum(-1)
    return xp.log2(1 + powers[..., 0] / private).mean(0), xp.log2(private / others).mean(0)


def true_rate(W: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The ergodic sum rate of any beams, [...]."""
    heard = jo.Gaussian(h, var=VAR) @ W
    common = np.asarray(heard.sinr(0, noise_var=0.01).ergodic_rate())
    private = np.asarray(heard[..., 1:].sinr(np.arange(3), noise_var=0.01).ergodic_rate())
    return common.min(-1) + private.sum(-1)


def check(rng: Generator, x: dict, d: dict, samples: int) -> tuple[float, float]:
    """The sum rate, computed and simulated."""
    common, private = sampled_rates(np, with_errors(rng, d["h"], VAR, samples) @ x["W"])
    return true_rate(x["W"], d["h"]), common.min() + private.sum()


def draw(rng: Generator) -> dict:
    return {"h": np.sqrt(1 - VAR) * complex_normal(rng, 3, 3)}


def start(rng: Generator, d: dict) -> dict:
    common = with_power(np.linalg.svd(d["h"])[2][:1].conj().T, 0.7)
    return {"W": np.c_[common, with_power(rough_beams(rng, d["h"], 0.1), 0.3)], "common": 0.0}
