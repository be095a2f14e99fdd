"""Print the tables of docs/gallery.md as Markdown, and draw its figure."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import duration, once, table
from experiments.gallery import problems, published
from experiments.gallery.models import multicast

_SAMPLES = 200_000


def solved(name: str) -> list[str]:
    """One model on its stored draws, beside the best answers known, and checked by simulation."""
    model, stored = problems.MODELS[name], problems.stored_draws(name)
    found = jo.minimize(model.problem, stored.start, stored.data)
    best, known = problems.best_of_starts(found), np.isfinite(stored.objective)
    gain = (stored.objective[known] - best[known]) / abs(stored.objective[known])
    outages = problems.simulated_outages(name, found, stored.data, _SAMPLES) / model.EPS
    return [
        f"`{name}`",
        f"{np.isfinite(best).sum()} ({known.sum()})",
        f"{np.sum(found.converged)} of {len(found.value)}",
        f"{np.median(found.evaluations):.0f}",
        f"{gain.mean():+.3%}",
        f"{outages.max(1).min():.2f} to {outages.max():.2f}",
    ]


def beside_cvxpy(draws: int) -> Iterator[list[str]]:
    """The multicast model, by its exact outage and by the Bernstein relaxation."""
    from experiments.downlink.bernstein import least_power  # only this table needs cvxpy

    starts = 4
    _, distinct = problems.new_draws("multicast", draws)
    data = {"h": np.repeat(distinct["h"], starts, axis=0)}
    start = problems.new_starts("multicast", data, np.random.default_rng(1))
    jo.minimize(multicast.problem, start, data)
    found, seconds = once(lambda: jo.minimize(multicast.problem, start, data))
    ours = problems.best_of_starts(found, starts)

    errors, noise = np.tile(0.01 * np.eye(6), (6, 1, 1)), np.full(6, 0.1)
    bounds, their_seconds = once(
        lambda: [least_power(h, errors, noise, 3, 0.05, multicast.GROUPS) for h in distinct["h"]]
    )
    theirs = np.array([np.sum(abs(bound.beams) ** 2) for bound in bounds])
    both = np.isfinite(ours + theirs)
    rng = np.random.default_rng(2)

    def row(method: str, power: np.ndarray, beams: list[np.ndarray], time: float) -> list[str]:
        pairs = ((beams[i], distinct["h"][i]) for i in np.flatnonzero(both))
        worst = [multicast.outages(rng, {"W": W}, {"h": h}, _SAMPLES).max() for W, h in pairs]
        mean = np.mean(10 * np.log10(power[both]))
        cells = [
            f"{np.isfinite(power).sum()} of {draws}",
            f"{mean:.2f} dB",
            f"{np.mean(worst):.4f}",
        ]
        return [method, *cells, duration(time / draws)]

    best = np.asarray(found.value).reshape(draws, starts).argmin(1) + starts * np.arange(draws)
    our_beams = list(np.asarray(found.x["W"])[best])
    yield row(f"`minimize`, {starts} starts", ours, our_beams, seconds)
    their_beams = [bound.beams.T for bound in bounds]
    yield row("Bernstein bound in cvxpy", theirs, their_beams, their_seconds)
    solver_seconds = np.nanmean([bound.solver_seconds for bound in bounds])
    yield ["Its solver alone", "", "", "", duration(solver_seconds)]


def beside_zhou(draws: int, figure: Path) -> str:
    powers = published.surface_powers(draws)
    published.draw_surface(powers, figure)
    mean, error = published.in_dbm(powers)
    rows = [
        ["Zhou et al. (dBm)", *(f"{x:.2f}" for x in published.SURFACE_DBM)],
        [f"`minimize` (dBm, ± {error.max():.2f})", *(f"{x:.2f}" for x in mean)],
    ]
    return table(["Rate (bit/s/Hz)", *(f"{rate:g}" for rate in published.SURFACE_RATES)], rows)


def beside_cui(draws: int) -> str:
    rows = [["Cui and Yu: fixed directions, learned powers", str(published.JOINT_OUTAGE_MBITS)]]
    for directions, rates in published.joint_outage_rates(draws).items():
        error = rates.std(ddof=1) / np.sqrt(draws)
        rows.append([f"`minimize`: {directions} directions", f"{rates.mean():.2f} ± {error:.2f}"])
    return table(["Method", "Mean rate (Mbit/s)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.gallery", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=4000, help="for the published figures")
    flags = parser.parse_args()
    if flags.draws < 2:
        parser.error("--draws must be at least 2, for the standard errors")
    jo.configure()
    flags.out.mkdir(parents=True, exist_ok=True)
    headings = ["Problem", "Feasible draws (known)", "Converged starts", "Evaluations"]
    headings += ["Gain on the best known", "Highest simulated outage ÷ ε"]
    print(table(headings, [solved(name) for name in problems.MODELS]), end="\n\n", flush=True)
    print(beside_zhou(flags.draws, flags.out / "surface.png"), end="\n\n", flush=True)
    print(beside_cui(flags.draws), end="\n\n", flush=True)
    headings = ["Method", "Solved", "Mean power", "Worst user's outage", "Time for a draw"]
    print(table(headings, list(beside_cvxpy(32))))


if __name__ == "__main__":
    main()
