"""One small study that the tests vary. Its results have closed forms, and its calls are logged."""

import collections

import jax
import numpy as np

import jaxoutage as jo

# For each function, its settings and the number of draws in each of its calls.
CALLS = collections.defaultdict(list)


def draw(key, *, antennas):
    return {"h": jax.random.normal(key, (antennas,), complex)}


def matched(data, *, target):
    """The least beam with h w = √target."""
    CALLS["matched"].append((data["h"].shape[1], target, len(data["h"])))
    return {"w": target**0.5 * data["h"].conj() / (abs(data["h"]) ** 2).sum(1, keepdims=True)}


def first_antenna(data):
    CALLS["first"].append((data["h"].shape[1], len(data["h"])))
    return {"w": np.eye(data["h"].shape[1])[0] / data["h"][:, :1]}


def score(data, result):
    gain = abs((data["h"] * result["w"]).sum(1)) ** 2
    return {"power": (abs(result["w"]) ** 2).sum(1), "gain": gain, "is_loud": gain > 1.5}


METHODS = {"matched": matched, "first": first_antenna}
GRID = {"antennas": [2, 3], "target": [1.0, 2.0]}


def small(methods=METHODS, data=draw, **changes):
    given = {"grid": GRID, "draws": 20, "chunk": 8, "score": score, "seed": 3, "progress": False}
    return jo.study(methods, data, **given | changes)


def work():
    """The draws that each method was called on since the last look."""
    found = {name: sum(call[-1] for call in calls) for name, calls in CALLS.items()}
    CALLS.clear()
    return found


def numbers(results):
    return results.drop_vars(["run_seconds", "compile_seconds"])


def channels(antennas, draws=20, seed=3):
    keys = (jax.random.fold_in(jax.random.key(seed), index) for index in range(draws))
    return np.array([draw(key, antennas=antennas)["h"] for key in keys])
