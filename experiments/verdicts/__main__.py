"""python -m experiments.verdicts: exits with 1 if any verdict is false."""

import argparse
import sys

import numpy as np

import jaxoutage as jo
from experiments.verdicts.families import FAMILIES
from experiments.verdicts.tally import DECADES, tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"by default all: {'; '.join(FAMILIES)}")
    parser.add_argument("--draws", type=int, default=2000, help="of each family")
    parser.add_argument("--precision", choices=DECADES, action="append", help="by default both")
    parser.add_argument("--seed", type=int, default=0)
    options, false = parser.parse_args(), 0
    for precision in options.precision or DECADES:
        for name in options.families or FAMILIES:
            found, excess, is_solved, is_false = tally(
                FAMILIES[name], options.draws, precision, options.seed
            )
            endings = {
                s.name.lower(): int(n)
                for s in jo.Status
                if s and (n := np.sum(np.asarray(found.status) == s))
            }
            worst = abs(excess[np.asarray(found.converged)]).max(initial=0)
            print(
                f"{name}, {precision}: {is_false.sum()} false {np.flatnonzero(is_false)[:5]}, "
                f"{is_solved.mean():.1%} solved, at worst {worst:.0e} over, in a median of "
                f"{np.median(found.evaluations):.0f} evaluations {endings or ''}",
                flush=True,
            )
            false += is_false.sum()
    return int(false > 0)


sys.exit(main())
