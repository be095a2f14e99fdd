"""python -m experiments.benchmark [--out DIR] [PART ...] prints its tables as Markdown."""

import argparse
import os
import platform
import sys
from pathlib import Path

import jax

from experiments.benchmark import (
    deep_tails,
    designs,
    downlinks,
    growth,
    large_cells,
    law_growth,
    many_constraints,
    measure,
    own_problems,
    rates,
    robust,
    standard,
    studies,
    tails,
    waiting,
)

# Each of these parts has a table of its own.
_TABLES = {
    "own_problems": own_problems,
    "standard": standard,
    "studies": studies,
    "large_cells": large_cells,
    "waiting": waiting,
    "growth": growth,
    "law_growth": law_growth,
}
_COMPARED = ("tails", "deep_tails", "rates", "designs", "downlinks", "robust", "many_constraints")
PARTS = (*_COMPARED, *_TABLES)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("."), help="the folder for the plot")
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(unknown)}: choose from {', '.join(PARTS)}")
    # The cases that run in new processes share a GPU with this process.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    arguments.out.mkdir(parents=True, exist_ok=True)
    print(_machine(), end="\n\n", flush=True)

    compared = {
        "tails": tails.rows,
        "deep_tails": lambda: [deep_tails.row(arguments.out / "deep_tails.png")],
        "rates": rates.rows,
        "designs": designs.rows,
        "downlinks": downlinks.rows,
        "robust": robust.rows,
        "many_constraints": many_constraints.rows,
    }
    rows = [row for part in parts if part in compared for row in compared[part]()]
    if rows:
        print(
            measure.table(measure.HEADINGS, [row.cells() for row in rows]), end="\n\n", flush=True
        )
    all_agree = all(row.agrees for row in rows)
    for name, part in _TABLES.items():
        if name in parts:
            table = measure.table(part.HEADINGS, list(part.rows()))
            print(table, end="\n\n", flush=True)
            all_agree &= "FAILED" not in table
    return 0 if all_agree else 1


def _machine() -> str:
    processor, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if details.exists():
        names = (line for line in details.read_text().splitlines() if line.startswith("model name"))
        processor = next(names, processor).split(": ")[-1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"Device: {jax.devices()[0].device_kind}. Host: {processor}, {cores} cores. "
        f"Python {platform.python_version()}, jaxlib {jax.lib.__version__}."
    )


if __name__ == "__main__":
    sys.exit(main())
