"""The models on many draws, and their check by simulation."""

from types import ModuleType
from typing import Any

import numpy as np

import jaxoutage as jo
from experiments.gallery.problems import each_draw, stacked
from experiments.gallery.robust import (
    blockage,
    bounded_surface,
    capacity,
    ergodic_splitting,
    short_packets,
    worst_case,
)

MODELS = {
    model.__name__.rpartition(".")[2]: model
    for model in (worst_case, bounded_surface, ergodic_splitting, blockage, short_packets, capacity)
}


def new_draws(model: ModuleType, draws: int, seed: int = 0, **sizes: Any) -> tuple[dict, dict]:
    """The `start` and the `data` for `jaxoutage.minimize`."""
    rng = np.random.default_rng(seed)
    each = [model.draw(rng, **sizes) for _ in range(draws)]
    return stacked(model.start(rng, d) for d in each), stacked(each)


def simulated(model: ModuleType, found: jo.Optimum, data: dict, samples: int) -> np.ndarray:
    """For each feasible draw, what the simulation finds over what the design promises."""
    rng, draws = np.random.default_rng(1), each_draw((found.feasible, found.x, data))
    promised, met = np.array([model.check(rng, x, d, samples) for ok, x, d in draws if ok]).T
    return met / promised
