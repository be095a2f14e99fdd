"""The models on many draws: new ones, or those that tests/reference/own_problems holds."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxoutage as jo
from experiments.gallery.models import (
    cell_free,
    hybrid,
    joint_outage,
    multicast,
    protected,
    rate_splitting,
    surface,
)

MODELS: dict[str, ModuleType] = {
    "surface": surface,
    "large_surface": surface,
    "cell_free": cell_free,
    "rate_splitting": rate_splitting,
    "multicast": multicast,
    "protected": protected,
    "hybrid": hybrid,
    "joint_outage": joint_outage,
}
_SIZES = {"large_surface": {"elements": 32, "users": 3, "error": 0.02}}
_FOLDER = Path(__file__).parents[2] / "tests" / "reference" / "own_problems"


class Stored(NamedTuple):
    """8 draws with 4 starts each. `start` and `data` list all 32, one draw after another."""

    start: dict
    data: dict
    objective: np.ndarray  # [8]: the best that SciPy's SLSQP found, or infinity. It is not proven


def new_draws(name: str, draws: int, seed: int = 0) -> tuple[dict, dict]:
    """The `start` and the `data` for `jaxoutage.minimize`."""
    rng = np.random.default_rng(seed)
    data = stacked(MODELS[name].draw(rng, **_SIZES.get(name, {})) for _ in range(draws))
    return new_starts(name, data, rng), data


def new_starts(name: str, data: dict, rng: np.random.Generator) -> dict:
    return stacked(MODELS[name].start(rng, d) for d in each_draw(data))


def stored_draws(name: str) -> Stored:
    start, data = {}, {"rate": np.full(32, 2.0)} if MODELS[name] is surface else {}
    with np.load(_FOLDER / f"{name}.npz") as archive:
        for key, array in archive.items():
            if key.startswith("start_"):
                start[key.removeprefix("start_")] = np.concatenate(array)
            elif key.startswith("data_"):
                data[key.removeprefix("data_")] = np.repeat(array, 4, axis=0)
        return Stored(start, data, archive["objective"])


def bounds(name: str) -> Any:
    return getattr(MODELS[name], "BOUNDS", None)


def solve(name: str, start: Any, data: dict) -> jo.Optimum:
    return jo.minimize(MODELS[name].problem, start, data, bounds=bounds(name), progress=False)


def best_of_starts(found: Any, starts: int = 4) -> np.ndarray:
    """Each draw's least objective, when its starts were listed one after another."""
    return np.asarray(found.value).reshape(-1, starts).min(1)


def simulated_outages(name: str, found: Any, data: dict, samples: int = 20_000) -> np.ndarray:
    """[feasible draws, outage constraints]: how often each fails at the x that was `found`."""
    rng = np.random.default_rng(1)
    draws = each_draw((found.feasible, found.x, data))
    return np.array([MODELS[name].outages(rng, x, d, samples) for ok, x, d in draws if ok])


def stacked(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def each_draw(tree: Any) -> Iterator[Any]:
    leaves, structure = jax.tree.flatten(tree)
    return (structure.unflatten(draw) for draw in zip(*map(np.asarray, leaves), strict=True))
