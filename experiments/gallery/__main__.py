"""Print the tables of docs/gallery.md as Markdown, and draw its figure."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import duration, table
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
    _, data = problems.new_draws("multicast", draws)
    repeated = {"h": np.repeat(data["h"], starts, axis=0)}
    first = problems.new_starts("multicast", repeated, np.random.default_rng(1))["W"]
    data |= {"first": first.reshape(draws, starts, 6, 2), "seed": np.arange(draws)}

    def exact(data: dict) -> dict:
        start, h = np.concatenate(data["first"]), np.repeat(data["h"], starts, axis=0)
        found = jo.minimize(multicast.problem, {"W": start}, {"h": h})
        values = np.asarray(found.value).reshape(-1, starts)
        best = values.argmin(1) + starts * np.arange(len(values))
        return {"W": np.asarray(found.x["W"])[best], "power": values.min(1)}

    def bernstein(data: dict) -> dict:
        errors, noise = np.tile(0.01 * np.eye(6), (6, 1, 1)), np.full(6, 0.1)
        bounds = [least_power(h, errors, noise, 3, 0.05, multicast.GROUPS) for h in data["h"]]
        beams, seconds = map(np.array, zip(*bounds, strict=True))
        return {"W": beams.mT, "power": np.sum(abs(beams) ** 2, (1, 2)), "solver": seconds}

    def score(data: dict, result: dict) -> dict:
        cases = zip(map(np.random.default_rng, data["seed"]), result["W"], data["h"], strict=True)
        worst = [multicast.outages(r, {"W": W}, {"h": h}, _SAMPLES).max() for r, W, h in cases]
        return result | {"worst": worst}

    methods = {f"`minimize`, {starts} starts": exact, "Bernstein bound in cvxpy": bernstein}
    results = jo.study(methods, data, score=score)
    solved = np.isfinite(results.power)
    for method in methods:
        both = results.sel(algorithm=method, draw=solved.all("algorithm"))
        yield [
            method,
            f"{solved.sel(algorithm=method).sum().item()} of {draws}",
            f"{np.mean(10 * np.log10(both.power.values)):.2f} dB",
            f"{both.worst.values.mean():.4f}",
            duration(both.run_seconds.item() / draws),
        ]
    yield ["Its solver alone", "", "", "", duration(results.solver.mean().item())]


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
    means = jo.mean_interval(published.joint_outage_rates(draws)).to_dataframe()
    for name, x in means.iterrows():
        rows.append([f"`minimize`: {name} directions", f"{x.average:.2f} ± {x.standard_error:.2f}"])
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
