"""The downlinks that the tests hold, and the relaxation's answer to them."""

import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxoutage as jo
from experiments.downlink import bernstein

ONE_CELL = ("small", "poor_csi", "reliable", "overloaded", "correlated", "statistical")
NAMES = (*ONE_CELL, "two_cells")
_FOLDER = Path(__file__).parents[2] / "tests" / "reference" / "downlinks"


class Downlink(NamedTuple):
    channel: jo.Channel
    rate: float
    eps: float


class Bound(NamedTuple):
    """The relaxation on every draw. Times are means for one."""

    tx: np.ndarray  # [draws, K, Nt, 1], NaN where it failed
    power: np.ndarray  # infinite there
    seconds: float
    solver_seconds: float


def load(name: str) -> Downlink:
    with np.load(_FOLDER / f"{name}.npz") as data:
        fields = (data[field] for field in ("estimate", "noise_var", "error_var", "tx_corr"))
        channel = jo.Channel(*fields, serving=data["serving"], signal="true")
        return Downlink(channel, float(data["rate"]), float(data["eps"]))


def relax(problem: Downlink) -> Bound:
    """The Bernstein relaxation, for a problem of `ONE_CELL`."""
    channel, sinr = problem.channel, 2**problem.rate - 1
    covariances = np.asarray(channel.error_var)[..., None, None] * np.asarray(channel.tx_corr)
    links, noise = np.asarray(channel.estimate)[:, :, 0, 0], np.asarray(channel.noise_var)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # of inaccurate solutions, which are checked
        found = [
            bernstein.least_power(*draw, sinr, problem.eps)
            for draw in zip(links, covariances[:, :, 0], noise, strict=True)
        ]
    seconds = (time.perf_counter() - start) / len(found)
    tx = np.array([each.beams for each in found])[..., None]
    power = np.nan_to_num((abs(tx) ** 2).sum((1, 2, 3)), nan=np.inf)
    return Bound(tx, power, seconds, np.nanmean([each.solver_seconds for each in found]))
