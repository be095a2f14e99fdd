"""Run every check in both precisions. The status is 1 if any case fails."""

import argparse
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from experiments.stress import forms, laws, outages
from experiments.stress.verdict import Verdict

Job = tuple[Callable[..., Iterator[Verdict]], float, Any, Any]

# Terms in a form, and the share of the cases that each check of such forms gets.
_SHARES = {4: 0.025, 100: 0.003, 2000: 1.5e-4, 100_000: 1e-5}


def jobs() -> Iterator[Job]:
    for size, share in _SHARES.items():
        for indefinite in (False, True):
            for check in (forms.tails, forms.quantiles, forms.against_exact):
                yield check, share, size, indefinite
            if size <= 100:
                yield forms.gradients, share, size, indefinite
        yield forms.mirrored, share, size, True
    for layout in outages.LAYOUTS:
        for signal in ("estimated", "true"):
            for check in (outages.outages, outages.turned):
                yield check, 0.006, layout, signal
        yield outages.without_noise, 0.006, layout, "true"
    for streams in (1, 2, 4):
        for kind in ("sinr", "power"):
            for check in (laws.laws, laws.laws_exactly):
                yield check, 0.006, streams, kind
        yield laws.rayleigh, 0.006, streams, "sinr"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.stress", description=__doc__)
    parser.add_argument("--cases", type=int, default=1_000_000, help="at least this many in all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[], help="words that a job's title must hold")
    options = parser.parse_args()
    cases = failures = 0
    for precision in ("float64", "float32"):
        jax.config.update("jax_enable_x64", precision == "float64")
        for check, share, size, kind in jobs():
            kind_name = {False: "positive", True: "indefinite"}.get(kind, kind)
            title = f"{precision} {check.__name__} {size} {kind_name}"
            if not set(options.only) <= set(title.split()):
                continue
            rng = np.random.default_rng([options.seed, zlib.crc32(title.encode())])
            with np.errstate(all="ignore"):
                for verdict in check(rng, max(round(share * options.cases), 2), size, kind):
                    print(f"{title}, {verdict.describe()}", flush=True)
                    cases, failures = cases + len(verdict.excess), failures + len(verdict.failures)
    print(f"{failures} of {cases} cases fail.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
