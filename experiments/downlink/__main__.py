"""python -m experiments.downlink [NAME ...] prints the comparisons as Markdown."""

import argparse

import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import table
from experiments.downlink import directions, problems

BOUND_HEADINGS = [
    *("Problem", "Users × antennas", "ε", "Draws", "Solved: ours", "Solved: bound"),
    *("Outage: ours", "Outage: bound", "Extra power: bound", "Its directions, exact powers"),
]
RIVALS = {
    "duality": directions.duality,
    "best duality": directions.best_duality,
    "best RZF": directions.best_zero_forcing,
}
DIRECTION_HEADINGS = [
    *("Problem", "Draws", "Solved: ours"),
    *(f"{measure}: {rival}" for measure in ("Solved", "Extra power") for rival in RIVALS),
]


def against_bound(name: str, problem: problems.Downlink, ours: jo.Design) -> list[str]:
    channel, rate, eps = problem
    bound = problems.relax(problem)
    solved, relaxed = np.asarray(ours.feasible), np.isfinite(bound.power)
    their_outage, exact_power = "", bound.power.copy()
    if relaxed.any():
        beams = jo.Beams(bound.tx[relaxed], np.ones((channel.users, 1, 1)))
        their_outage = f"{np.mean(jo.outage_probability(channel[relaxed], beams, rate)):.2g}"
        some = problem._replace(channel=channel[relaxed])
        exact_power[relaxed] = directions.exact_power(some, beams)
    return [
        *(f"`{name}`", f"{channel.users} × {channel.tx_antennas[0]}", f"{eps:g}"),
        *map(str, (len(solved), solved.sum(), relaxed.sum())),
        *(f"{np.asarray(ours.outage)[solved].mean():.2g}", their_outage),
        *(_extra_power(power, ours) for power in (bound.power, exact_power)),
    ]


def against_directions(name: str, problem: problems.Downlink, ours: jo.Design) -> list[str]:
    rivals = [least_power(problem) for least_power in RIVALS.values()]
    return [
        *(f"`{name}`", str(ours.feasible.size)),
        *(str(np.isfinite(power).sum()) for power in (np.asarray(ours.total_power), *rivals)),
        *(_extra_power(power, ours) for power in rivals),
    ]


def _extra_power(power: np.ndarray, ours: jo.Design) -> str:
    """The median and the worst, over the draws that both solve."""
    both = np.isfinite(power) & np.asarray(ours.feasible)
    if not both.any():
        return ""
    extra = 10 * np.log10(power[both] / np.asarray(ours.total_power)[both])
    return f"{np.median(extra):.2f} ({extra.max():.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.downlink")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(problems.NAMES))
    names = parser.parse_args().names or problems.NAMES
    if unknown := set(names) - set(problems.NAMES):
        parser.error(f"no problem is called {', '.join(unknown)}")
    jo.configure()
    bound_rows, direction_rows = [], []
    for name in names:
        problem = problems.load(name)
        ours = jo.minimize_power(*problem)
        direction_rows.append(against_directions(name, problem, ours))
        if name in problems.ONE_CELL:
            bound_rows.append(against_bound(name, problem, ours))
    print("Extra power is in dB over ours: the median, and in brackets the worst draw.")
    print(f"\n{table(BOUND_HEADINGS, bound_rows)}\n\n{table(DIRECTION_HEADINGS, direction_rows)}")


if __name__ == "__main__":
    main()
