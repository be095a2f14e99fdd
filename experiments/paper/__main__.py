"""Redraw the paper's figures, and print the numbers that test its claims."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax

from experiments.paper import accuracy_map, correlation, csi_quality, designs, rate_curves, series
from experiments.paper.result import Result

FIGURES: dict[str, Callable[[bool], Result]] = {
    "1": series.against_laguerre,
    "2": rate_curves.aligned,
    "3": rate_curves.two_streams,
    "4": rate_curves.singular_vectors,
    "5": csi_quality.decay,
    "6": partial(correlation.mean_outage, rate=0.5),
    "7": partial(correlation.mean_outage, rate=1.2),
    "8": partial(designs.sum_rates, eps=0.1),
    "9": partial(designs.sum_rates, eps=0.2),
    "10": series.against_all_fits,
    "11": series.error_against_terms,
    "12": series.correlated,
    "13": series.one_pole,
    "map": accuracy_map.accuracy,
}


def main(argv: Sequence[str] | None = None) -> None:
    """Write each figure as a PNG, its numbers as a CSV file, and its findings as another."""
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument(
        "figures", nargs="*", metavar="FIGURE", help="1 to 13 or map (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="fewer draws, samples and settings")
    parser.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="DIR", help="default: %(default)s"
    )
    arguments = parser.parse_args(argv)
    for name in arguments.figures:
        if name not in FIGURES:
            parser.error(f"there is no FIGURE {name!r}: choose from {', '.join(FIGURES)}")
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a directory you can write to: {error}")

    jax.config.update("jax_enable_x64", True)
    failures = []
    for name in arguments.figures or FIGURES:
        start = time.perf_counter()
        result = FIGURES[name](arguments.quick)
        picture = result.save(arguments.out, f"figure_{name:0>2}")
        print(f"{picture} ({time.perf_counter() - start:.0f} s)")
        for finding, value in result.findings.items():
            print(f"  {value:11.4g}  {finding}", flush=True)
        failures += [f"Figure {name}: {what}" for what, holds in result.checks.items() if not holds]
    if failures:
        sys.exit("\n  ".join(["These must hold, and do not:", *failures]))


if __name__ == "__main__":
    main()
