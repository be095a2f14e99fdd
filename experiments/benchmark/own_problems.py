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
from experiments.benchmark.growth import peak_bytes
from experiments.benchmark.measure import duration, once
from experiments.gallery import problems
from experiments.gallery.slsqp import Slsqp

HEADINGS = [
    *("Problem", "Each start", "SLSQP, each", "Ratio", "Gain in the objective"),
    *("First answer, 8 draws", "10× the starts", "Peak memory, before and after"),
]
STARTS, _PEER_STARTS = 512, 64


def rows() -> Iterator[list[str]]:
    for name in ("surface", "rate_splitting", "protected"):
        command = [sys.executable, "-m", __name__, name]
        yield json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _row(name: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem, inputs = problems.MODELS[name].problem, problems.new_draws(name, 10 * STARTS)

    def solve(count: int) -> tuple[jo.Optimum, float]:
        some = jax.tree.map(lambda x: x[:count], inputs)
        return once(lambda: jo.minimize(problem, *some, progress=False))

    first_seconds = solve(8)[1]
    found, seconds = solve(STARTS)
    peak = peak_bytes()
    growth, later_peak = solve(10 * STARTS)[1] / seconds, peak_bytes()

    draws = list(problems.each_draw(jax.tree.map(lambda x: x[:_PEER_STARTS], inputs)))
    peer = Slsqp(problem, *draws[0])
    answers, peer_seconds = once(lambda: [peer.solve(*draw).value for draw in draws])
    ours, theirs = np.asarray(found.value)[:_PEER_STARTS], np.array(answers)
    solved = np.isfinite(theirs)
    gain = np.mean((theirs[solved] - ours[solved]) / abs(theirs[solved]))
    each, peer_each = seconds / STARTS, peer_seconds / _PEER_STARTS
    return [
        *(f"`{name}`", duration(each), duration(peer_each), f"**{peer_each / each:.1f}× faster**"),
        f"{gain:+.2%}" + ("" if gain > -0.005 else " **FAILED**"),
        *(f"{first_seconds:.1f} s", f"{growth:.1f}× the time"),
        f"{peak / 1e6:,.0f} and {later_peak / 1e6:,.0f} MB",
    ]


if __name__ == "__main__":
    print(json.dumps(_row(sys.argv[1])))
