"""The search of `minimize` beside SLSQP and Ipopt, on Hock and Schittkowski's problems.

Each is solved in its own units, and with each variable in a random unit from 1e-3 to 1e3. It counts
as solved if the solver says so, the constraints are met to 1e-6, and the objective is within 1e-5
of what the better peer reached in the problem's own units.

All three solvers call the same compiled values and Jacobians from Python. Our search gets every
problem padded to one size, so that it is compiled once and not 105 times.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np

from experiments.benchmark.standard_problems import Answer, Peers, Standard, standard_problems
from jaxoutage._minimize.sqp import search
from jaxoutage._minimize.sqp.state import SLOTS, Form
from jaxoutage._minimize.sqp.status import RUNNING, Status

HEADINGS = ["Solver", "Solved in their own units", "In random units"]
_RANDOM_UNITS = 3
_SIZE, _EQUALITIES, _ROWS = 16, 8, 38
_FORM = Form((_SIZE,), tuple(n < _EQUALITIES for n in range(_ROWS)), tuple(range(_ROWS)), _SIZE)
_SETTINGS = {"steps": np.array(1000), "form": _FORM}
_begin = jax.jit(jax.vmap(functools.partial(search.begin, **_SETTINGS)))
_advance = jax.jit(
    jax.vmap(functools.partial(search.advance, tolerance=1e-9, **_SETTINGS), axis_name=SLOTS)
)


def rows() -> Iterator[list[str]]:
    solved = np.array([_solved(*named) for named in standard_problems().items()])
    for solver, each in zip(["Ours", "SLSQP", "Ipopt"], solved.swapaxes(0, 1), strict=True):
        yield [solver, f"{each[:, 0].sum()} of {len(each)}", f"{each[:, 1:].mean():.0%}"]


def _solved(name: str, standard: Standard) -> np.ndarray:
    """[solvers, units]."""
    rng, peers = np.random.default_rng(int(name[2:])), Peers(standard)
    units = 10 ** np.pad(rng.uniform(-3, 3, (_RANDOM_UNITS, len(standard.start))), [(1, 0), (0, 0)])
    solvers = [functools.partial(_ours, peers), peers.slsqp, peers.ipopt]
    values = np.array([[peers.objective(solve(unit)) for unit in units] for solve in solvers])
    best = values[1:, 0].min()
    return np.isfinite(values) & (values <= best + 1e-5 * max(abs(best), 1))


def _ours(peers: Peers, unit: np.ndarray) -> Answer:
    """The padding is variables fixed at 0, equalities that are 0, and inequalities that are ∞."""
    size, (_, *start_and_bounds) = len(unit), peers.standard
    state = _begin(*(np.pad(x * unit, (0, _SIZE - size))[None] for x in start_and_bounds))
    while np.asarray(state.status)[0] == RUNNING:
        own, slopes = peers.evaluate(np.asarray(state.trial)[0, :size] / unit)
        places = np.arange(len(own))
        places[1 + peers.equalities :] += _EQUALITIES - peers.equalities
        values = np.where(np.arange(1 + _ROWS) <= _EQUALITIES, 0, np.inf)
        jacobian = np.zeros((1 + _ROWS, _SIZE))
        values[places], jacobian[places, :size] = own, slopes / unit
        state = _advance(state, values[None], jacobian[None])
    x, status = np.asarray(state.best.x)[0], np.asarray(state.status)[0]
    return Answer(x[:size] / unit, status == Status.CONVERGED)
