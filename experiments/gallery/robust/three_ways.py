"""One downlink, designed for its outage, its worst case and its ergodic rate, and scored by each.

3 users share 4 antennas and a power of 1 at 20 dB. The ball holds 95% of the Gaussian errors.
"""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats
from xarray import Dataset

import jaxoutage as jo
from experiments.paper.drawing import panels

TITLES = {"outage": "At 5% outage", "worst case": "In the worst case", "ergodic": "On average"}
_BALL = stats.gamma.ppf(0.95, 4)  # its squared radius, over the variance of one entry


def rates(aim: str, W: Array, h: Array, var: Array) -> Array:
    def sinr(channel: Any) -> Any:
        return (channel @ W).sinr(np.arange(3), noise_var=0.01)

    if aim == "worst case":
        return jnp.log2(1 + sinr(jo.Ellipsoid(h, radius=jnp.sqrt(_BALL * var))).min())
    law = sinr(jo.Gaussian(h, var=var))
    return law.ergodic_rate() if aim == "ergodic" else jnp.log2(1 + law.ppf(0.05))


def problem(aim: str, W: Array, d: dict) -> tuple:
    return -rates(aim, W, d["h"], d["var"]).sum(), [1 - jnp.sum(abs(W) ** 2)]


def design(aim: str, h: np.ndarray, *, error_var: float) -> dict:
    start = h.conj().mT @ np.linalg.inv(h @ h.conj().mT + 0.1 * np.eye(3))
    start /= np.linalg.norm(start, axis=(1, 2), keepdims=True)
    data = {"h": h, "var": np.full(len(h), error_var)}
    found = jo.minimize(functools.partial(problem, aim), start, data, progress=False)
    return {"W": found.x, "converged": found.converged}


def score(h: np.ndarray, result: dict, *, error_var: float) -> dict:
    scores = {aim: np.sum(rates(aim, result["W"], h, error_var), -1) for aim in TITLES}
    return {aim.replace(" ", "_"): x for aim, x in scores.items()} | {
        "converged": result["converged"]
    }


def run(draws: int) -> Dataset:
    methods = {f"for the {aim}": functools.partial(design, aim) for aim in TITLES}
    channels = np.asarray(jax.random.normal(jax.random.key(0), (draws, 3, 4), complex))
    return jo.study(methods, channels, score=score, grid={"error_var": [0.003, 0.01, 0.03, 0.1]})


def draw(results: Dataset, path: Path) -> None:
    figure, axes = panels("One downlink, designed for three aims and scored by each", 3)
    for aim, ax in zip(TITLES, axes, strict=True):
        jo.plot.curves(results[aim.replace(" ", "_")], "error_var", xscale="log", ax=ax)
        ax.set(title=TITLES[aim], xlabel="Error variance", ylabel="Sum rate (bit/s/Hz)")
    figure.savefig(path, dpi=80)
