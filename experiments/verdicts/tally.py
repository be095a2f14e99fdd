"""Solve a family's problems, and judge the answers in float64."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxoutage as jo
from experiments.gallery.problems import stacked
from experiments.verdicts.families import Family

# The most decades of stiffness, and the most by which a right answer exceeds the optimum.
DECADES = {"float64": 10, "float32": 4}
ALLOWED = {"float64": 1e-4, "float32": 1e-2}


class Tally(NamedTuple):
    found: jo.Optimum
    excess: np.ndarray
    is_solved: np.ndarray
    is_false: np.ndarray  # converged away from the optimum, or called unbounded


def draws(family: Family, count: int, precision: str, seed: int = 0) -> tuple[Any, dict]:
    rng = np.random.default_rng(seed)
    return stacked(family.draw(rng, DECADES[precision]) for _ in range(count))


def excess(family: Family, x: Any, data: dict) -> np.ndarray:
    with jax.enable_x64(True):
        x = np.asarray(x, np.result_type(x, np.float64))
        values = jax.jit(jax.vmap(family.unpriced))(x, data)[0]
    return (np.asarray(values) - data["least"]) / data["scale"]


def tally(family: Family, count: int, precision: str, seed: int = 0) -> Tally:
    start, data = draws(family, count, precision, seed)
    with jax.enable_x64(precision == "float64"), warnings.catch_warnings(action="ignore"):
        found = jo.minimize(family.problem, start, data, bounds=family.bounds, progress=False)
    over, converged = excess(family, np.asarray(found.x), data), np.asarray(found.converged)
    is_right = abs(over) <= ALLOWED[precision]
    is_false = (converged & ~is_right) | (np.asarray(found.status) == jo.Status.UNBOUNDED)
    return Tally(found, over, converged & is_right, is_false)
