"""`minimize` against SciPy's SLSQP, which gets our compiled values and Jacobians, and our starts.

Each problem runs in a process of its own. The peer solves one start at a time, on one core.
"""

import json
import subprocess
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import duration, once
from experiments.gallery import problems
from experiments.gallery.slsqp import Slsqp
from jaxoutage._numerics.dispatch import optimized

HEADINGS = [
    *("Problem", "Each start", "SLSQP, each", "Ratio", "Gain in the objective"),
    *("Evaluations", "First answer", "With a new number"),
]
STARTS, _PEER_STARTS = 128, 8


def rows() -> Iterator[list[str]]:
    for name in problems.MODELS:
        command = [sys.executable, "-m", __name__, name]
        yield json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _row(name: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem, inputs = problems.MODELS[name].problem, problems.new_draws(name, STARTS)

    def solve(count: int, price: float) -> tuple[jo.Optimum, float]:
        def priced(x: dict, d: dict) -> tuple:
            objective, constraints = problem(x, d)
            return price * objective, constraints

        some, bounds = jax.tree.map(lambda x: x[:count], inputs), problems.bounds(name)
        return once(lambda: jo.minimize(priced, *some, bounds=bounds, progress=False))

    first_seconds, again_seconds = solve(2, 2.0)[1], solve(2, 3.0)[1]
    with optimized():
        solve(2, 1.0)  # compiles the program that a large job gets
        found, seconds = solve(STARTS, 1.0)

    draws = list(problems.each_draw(jax.tree.map(lambda x: x[:_PEER_STARTS], inputs)))
    peer = Slsqp(problem, *draws[0], problems.bounds(name))
    answers, peer_seconds = once(lambda: [peer.solve(*draw).value for draw in draws])
    ours, theirs = np.asarray(found.value)[:_PEER_STARTS], np.array(answers)
    solved = np.isfinite(theirs)
    gain = np.mean((theirs[solved] - ours[solved]) / abs(theirs[solved]))
    each, peer_each = seconds / STARTS, peer_seconds / _PEER_STARTS
    return [
        *(f"`{name}`", duration(each), duration(peer_each), f"**{peer_each / each:.1f}× faster**"),
        f"{gain:+.2%}" + ("" if gain > -0.005 else " **FAILED**"),
        *(
            f"{np.median(found.evaluations):.0f}",
            f"{first_seconds:.1f} s",
            f"{again_seconds:.2f} s",
        ),
    ]


if __name__ == "__main__":
    print(json.dumps(_row(sys.argv[1])))
