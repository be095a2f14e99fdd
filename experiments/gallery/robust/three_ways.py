"""One downlink, designed for its outage, its worst case and its ergodic rate, and scored by each.

3 users share 4 antennas and a power of 1 at 20 dB. The ball holds 95% of the Gaussian errors.
"""

import functools
import itertools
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

_LABELS = {"outage": "for outage", "worst case": "for the worst case", "ergodic": "for the average"}
TITLES = {"outage": "At 5% outage", "worst case": "In the worst case", "ergodic": "On average"}
_CHOICES = np.array(list(itertools.product([1, 1e-3], repeat=3))[:-1])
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
    """The best of one start for each choice of users to serve, since each has a local optimum."""
    favoured = h[:, None] * _CHOICES[..., None]
    start = favoured.conj().mT @ np.linalg.inv(favoured @ favoured.conj().mT + 0.1 * np.eye(3))
    start = np.concatenate(start / np.linalg.norm(start, axis=(2, 3), keepdims=True))
    data = {"h": h.repeat(len(_CHOICES), axis=0), "var": np.full(len(start), error_var)}
    found = jo.minimize(functools.partial(problem, aim), start, data, progress=False)
    best = np.reshape(found.value, (len(h), -1)).argmin(1) + len(_CHOICES) * np.arange(len(h))
    return {"W": np.asarray(found.x)[best], "converged": np.asarray(found.converged)[best]}


def score(h: np.ndarray, result: dict, *, error_var: float) -> dict:
    scores = {aim: np.sum(rates(aim, result["W"], h, error_var), -1) for aim in TITLES}
    return {aim.replace(" ", "_"): x for aim, x in scores.items()} | {
        "converged": result["converged"]
    }


def run(draws: int) -> Dataset:
    methods = {_LABELS[aim]: functools.partial(design, aim) for aim in TITLES}
    channels = np.asarray(jax.random.normal(jax.random.key(0), (draws, 3, 4), complex))
    return jo.study(methods, channels, score=score, grid={"error_var": [0.003, 0.01, 0.03, 0.1]})


def draw(results: Dataset, path: Path) -> None:
    figure, axes = panels("One downlink, designed for three aims and scored by each", 3)
    for aim, ax in zip(TITLES, axes, strict=True):
        jo.plot.curves(results[aim.replace(" ", "_")], "error_var", xscale="log", ax=ax)
        ax.set(title=TITLES[aim], xlabel="Error variance", ylabel="Sum rate (bit/s/Hz)")
    figure.savefig(path, dpi=80)
