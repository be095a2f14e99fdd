"""Large cells against the duality beams. Each case runs in a process of its own.

For least power, the peer is the duality directions in NumPy, one draw at a time, followed by our
compiled `allocate_power`. For the most rate, it is our compiled duality beams with equal powers,
and their exact rates. Times are for one draw of four. The peak memory is the process's, compiler
included: after the first answer, and then after compiling the optimised program too.
"""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxoutage as jo
from experiments.benchmark.growth import peak_bytes
from experiments.benchmark.measure import duration, in_turns, once
from experiments.massive_mimo import problems
from experiments.massive_mimo.problems import EPS
from jaxoutage._numerics.dispatch import optimized

HEADINGS = [
    *("Work", "Cells × users × antennas", "Each", "Peer, each", "Ratio", "Its directions alone"),
    *("Result", "First answer", "Peak memory"),
]
DRAWS = 4

# The cells, the users in each, the antennas, and the rate in bit/s/Hz.
_PROBLEMS = problems.PROBLEMS | {"largest": (1, 64, 256, 3.0)}
_CASES = [
    *(("minimize_power", name) for name in _PROBLEMS),
    *(("design_beams", name) for name in problems.PROBLEMS),
]


def rows() -> Iterator[list[str]]:
    for case in _CASES:
        command = [sys.executable, "-m", __name__, *case]
        yield json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _row(function: str, name: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    *sizes, rate = _PROBLEMS[name]
    estimate, cov, serving = problems.draw(np.random.default_rng(0), DRAWS, *sizes)
    channel = jo.Channel(estimate[:, :, :, None], 1.0, 1.0, cov, serving=serving, signal="true")

    def directions() -> jo.Beams:
        draws = zip(estimate, cov, strict=True)
        tx = np.array([problems.duality_directions(*d, serving, 2**rate - 1) for d in draws])
        return jo.Beams(tx[..., None], np.ones((len(serving), 1, 1)))

    calls: list[Callable[[], Any]]
    if function == "minimize_power":
        describe = _least_power
        calls = [
            partial(jo.minimize_power, channel, rate, EPS),
            lambda: jo.allocate_power(channel, directions(), rate, EPS),
            directions,
        ]
    else:
        describe = _most_rate
        calls = [
            partial(jo.design_beams, channel, EPS, power_control=True),
            partial(jo.design_beams, channel, EPS, algorithm="duality"),
        ]

    first_seconds, first_peak = once(calls[0])[1], peak_bytes()
    with optimized():
        once(calls[0])
        peak = peak_bytes()
        ours, peer, *alone = in_turns(*((call, DRAWS) for call in calls), turns=3)
    result, is_better = describe(ours.result, peer.result)
    # Evaluating the beams again may round differently from the design's own evaluation.
    outage = jo.outage_probability(channel, ours.result.beams, ours.result.rates)
    agrees = is_better and np.all(np.asarray(outage) <= EPS * (1 + 1e-9))
    ratio = peer.seconds / ours.seconds
    return [
        f"`{function}`, `{name}`",
        " × ".join(map(str, sizes)),
        duration(ours.seconds),
        duration(peer.seconds),
        f"**{ratio:.1f}× faster**" if ratio >= 1 else f"**{1 / ratio:.1f}× the time**",
        duration(alone[0].seconds) if alone else "",
        result + ("" if agrees else " **FAILED**"),
        f"{first_seconds:.1f} s",
        f"{first_peak / 1e9:.1f}, then {peak / 1e9:.1f} GB",
    ]


def _least_power(ours: jo.Design, peer: jo.Design) -> tuple[str, bool]:
    saved = 10 * np.log10(np.asarray(peer.total_power) / np.asarray(ours.total_power))
    is_better = np.all(saved >= 0) and np.all(np.asarray(ours.outage) <= EPS)
    return f"{saved.min():.3f} to {saved.max():.3f} dB less power", bool(is_better)


def _most_rate(ours: jo.Design, peer: jo.Design) -> tuple[str, bool]:
    share = np.asarray(ours.sum_rate) / np.asarray(peer.sum_rate)
    return f"{share.min():.1%} to {share.max():.1%} of its rate", bool(np.all(share >= 1))


if __name__ == "__main__":
    print(json.dumps(_row(*sys.argv[1:])))
