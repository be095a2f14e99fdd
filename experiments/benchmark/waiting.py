"""How long a user waits from pressing Enter, beside what they would otherwise wait for.

Each case is a script of `user_script`, run in a new process. Ours compile before they answer, and
the peers do not, so a peer is sooner on a few draws. The last column says from how many draws we
are sooner. It extends both waits in a straight line, by the measured time of a further draw.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from experiments.benchmark import user_script
from experiments.benchmark.measure import duration
from experiments.benchmark.user_script import DRAWS, Times

HEADINGS = ["Work", "Takes", "Against", "Which takes", "Ratio", "We are sooner from"]

_TURNS = 3
# Our case and its description, then its peer and that peer's description.
_RIVALS = [
    ("pairs", f"The README's three pairs, {DRAWS} draws", "slsqp", "Table I by SLSQP"),
    ("downlink", f"The README's downlink, {DRAWS} draws", "cvxpy", "Bernstein bound in cvxpy"),
]


def rows() -> Iterator[list[str]]:
    turns = [_one_turn() for _ in range(_TURNS)]
    times = {
        case: {name: statistics.median(turn[case][name] for turn in turns) for name in measured}
        for case, measured in turns[0].items()
    }
    for case, work, peer, against in _RIVALS:
        for ours, label in (
            (times[case], f"{work}, with an empty cache"),
            (times[f"{case} again"], "The same in a second process"),
        ):
            sooner = _sooner_from(ours, times[peer])
            yield _row(label, ours["first"], against, times[peer]["first"], sooner)
    pairs, wide, narrow = times["pairs"], times["wide"]["first"], times["narrow"]["first"]
    work = "After the three pairs, 17, 5 and 23 new draws"
    yield _row(work, pairs["new counts"], f"Three times {DRAWS} draws", pairs["repeats"])
    yield _row("Draw and design 8 draws of 4 users, 1×64, correlated", wide, "3 users, 2×2", narrow)


def _one_turn() -> dict[str, Times]:
    """Every case once. Each of ours starts with an empty cache of its own."""
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        for case, _, peer, _ in _RIVALS:
            files = Path(folder, case)
            times[case] = _run(case, files)
            times[f"{case} again"] = _run(case, files)
            times[peer] = _run(peer, files)
        return times | {case: _run(case, Path(folder, case)) for case in ("narrow", "wide")}


def _run(case: str, files: Path) -> Times:
    """`files` is the folder of the compilation cache, and with .npz the file of the draws."""
    cache = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": str(files)}
    command = [sys.executable, "-m", user_script.__name__, case, f"{files}.npz"]
    done = subprocess.run(command, env=os.environ | cache, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])


def _sooner_from(ours: Times, peer: Times) -> str:
    saved_on_each = peer["each"] - ours["each"]
    if saved_on_each <= 0:
        return "Never"
    draws = max(math.ceil(DRAWS + (ours["first"] - peer["first"]) / saved_on_each), 1)
    return f"{draws:,} draw{'s' * (draws > 1)}"


def _row(work: str, ours: float, against: str, theirs: float, sooner: str = "") -> list[str]:
    ratio = f"**{ours / theirs:.2g}× the time**"
    return [work, duration(ours), against, duration(theirs), ratio, sooner]
