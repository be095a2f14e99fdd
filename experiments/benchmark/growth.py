"""How the default design's time and memory grow. Each case runs in a process of its own."""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax

import jaxoutage as jo
from experiments.benchmark.measure import duration, in_turns
from experiments.benchmark.rates import EPS, channel

HEADINGS = ["Case", "Run", "Against the first", "First answer", "Peak memory"]
_BASE = {"draws": 1000, "users": 3, "antennas": 2, "streams": 1, "double": True}
_CASES: dict[str, dict[str, Any]] = {
    "1,000 draws, K = 3, 2×2, d = 1": {},
    "One core": {"cores": 1},
    "float32": {"double": False},
    "10,000 draws": {"draws": 10_000},
    "K = 10": {"users": 10},
    "4×4, d = 2": {"antennas": 4, "streams": 2},
}


def rows() -> Iterator[list[str]]:
    first = None
    for name, change in _CASES.items():
        if "cores" in change and not hasattr(os, "sched_setaffinity"):
            continue
        command = [sys.executable, "-m", __name__, json.dumps(_BASE | change)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        seconds, first_seconds, peak = json.loads(output)
        first = first or seconds
        ratio = f"{seconds / first:.1f}×"
        yield [name, duration(seconds), ratio, f"{first_seconds:.1f} s", f"{peak / 1e6:,.0f} MB"]


def _measure(case: dict[str, Any]) -> tuple[float, float, int]:
    if "cores" in case:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: case["cores"]])
    jax.config.update("jax_enable_x64", case["double"])
    jax.config.update("jax_enable_compilation_cache", False)
    draws = channel(case["draws"], case["users"], case["antennas"])
    call = partial(jo.design_beams, draws, EPS, streams=case["streams"])
    (timing,) = in_turns((call, 1), turns=3)
    assert timing.result.feasible.all()
    return timing.seconds, timing.first_seconds, peak_bytes()


def peak_bytes() -> int:
    """The most memory that this process has used so far, on the device if that reports it."""
    if on_device := jax.devices()[0].memory_stats():
        return on_device["peak_bytes_in_use"]
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, getrusage would report the parent's peak.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    print(json.dumps(_measure(json.loads(sys.argv[1]))))
