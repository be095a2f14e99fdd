"""`minimize` beside SLSQP and Ipopt, on Hock and Schittkowski's problems.

Each is solved in its own units, and with each variable in a random unit from 1e-3 to 1e3. It counts
as solved if the solver says so, the constraints are met to 1e-6, and the objective is within 1e-5
of what the better peer reached in the problem's own units.
"""

import multiprocessing
from collections.abc import Iterator

import jax
import numpy as np

from experiments.benchmark.standard_problems import Peers, by_minimize, standard_problems
from jaxoutage._runtime import cores

HEADINGS = ["Solver", "Solved, in their own units", "In random units", "Missed in their own"]
_RANDOM_UNITS = 3


def rows() -> Iterator[list[str]]:
    names = list(standard_problems())
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        solved = np.array(pool.map(_solved, names, chunksize=7))
    for solver, each in zip(["`minimize`", "SLSQP", "Ipopt"], solved.swapaxes(0, 1), strict=True):
        missed = " ".join(np.array(names)[~each[:, 0]])
        yield [solver, f"{each[:, 0].sum()} of {len(names)}", f"{each[:, 1:].mean():.0%}", missed]


def _solved(name: str) -> np.ndarray:
    """[solvers, units]."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # nothing here is timed
    standard, rng = standard_problems()[name], np.random.default_rng(int(name[2:]))
    units = 10 ** np.pad(rng.uniform(-3, 3, (_RANDOM_UNITS, len(standard.start))), [(1, 0), (0, 0)])
    peers = Peers(standard)
    answers = [by_minimize(standard, units), map(peers.slsqp, units), map(peers.ipopt, units)]
    values = np.array([list(map(peers.objective, each)) for each in answers])
    best = values[1:, 0].min()
    return np.isfinite(values) & (values <= best + 1e-5 * max(abs(best), 1))
