"""Print the tables of docs/gallery.md beyond outage as Markdown, and draw their figures."""

import argparse
from pathlib import Path

import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import table
from experiments.gallery import published
from experiments.gallery.robust import bounded_surface, problems, three_ways
from experiments.paper.drawing import RATE, panels

PARTS = ("checks", "surface", "three_ways")


def checked(name: str, draws: int = 8) -> list[str]:
    model = problems.MODELS[name]
    start, data = problems.new_draws(model, draws)
    found = jo.minimize(model.problem, start, data, progress=False)
    ratios = problems.simulated(model, found, data, 200_000)
    converged = f"{np.sum(found.converged)} of {draws}"
    evaluations = f"{np.median(found.evaluations):.0f}"
    return [f"`{name}`", converged, evaluations, f"{ratios.min():.4f} to {ratios.max():.4f}"]


def bounded_power(inputs: tuple[dict, dict], *, rate: float, delta: float) -> dict:
    start, data = inputs
    radius = bounded_surface.radii(data["cascade"], delta)
    data = data | {"rate": np.full_like(data["rate"], rate), "radius": radius}
    found = jo.minimize(bounded_surface.problem, start, data, progress=False)
    return {"milliwatts": 1000 * found.value}


def beside_zhou(draws: int, path: Path) -> str:
    rates, deltas = published.SURFACE_RATES, [0.01, 0.02]
    inputs, grid = problems.new_draws(bounded_surface, draws), {"rate": rates, "delta": deltas}
    powers = jo.study({"minimize": bounded_power}, inputs, grid=grid).milliwatts
    figure, (ax,) = panels("Least power under bounded errors")
    ax.plot(rates, bounded_surface.PUBLISHED_DBM, "ko", label="Zhou et al., bounded")
    ax.plot(rates, published.SURFACE_DBM, "kx", label="Zhou et al., outage")
    jo.plot.curves(powers, "rate", db=True, ax=ax)
    ax.set(xlabel=RATE, ylabel="Mean transmit power (dBm)")
    figure.savefig(path, dpi=80)
    rows = [["Zhou et al. (dBm, ± 0.1)", *(f"{x:.2f}" for x in bounded_surface.PUBLISHED_DBM)]]
    solved = powers.sel(draw=np.isfinite(powers).all(["algorithm", "rate", "delta"]))
    for delta in deltas:
        mean, error = published.in_dbm(solved.sel(delta=delta))
        label = f"δ = {delta} (± {error.max():.2f}, {solved.sizes['draw']:,} solved)"
        rows.append([label, *(f"{x:.2f}" for x in mean)])
    return table(["Rate (bit/s/Hz)", *(f"{rate:g}" for rate in rates)], rows)


def in_three_ways(draws: int, path: Path) -> str:
    results = three_ways.run(draws)
    three_ways.draw(results, path)
    means = results.sel(error_var=0.1).mean("draw")
    columns = [means[aim.replace(" ", "_")].values for aim in three_ways.TITLES]
    shares = results.converged.mean(["error_var", "draw"]).values
    rows = [
        [name, *(f"{x:.2f}" for x in scores), f"{share:.0%}"]
        for name, share, *scores in zip(means.algorithm.values, shares, *columns, strict=True)
    ]
    return table(["Design", *three_ways.TITLES.values(), "Converged"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.gallery.robust", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=200, help="for the figures")
    flags = parser.parse_args()
    if flags.draws < 2 or set(flags.parts) - set(PARTS):
        parser.error(f"--draws must be at least 2, and each PART one of {', '.join(PARTS)}")
    jo.configure()
    flags.out.mkdir(parents=True, exist_ok=True)
    headings = ["Problem", "Converged", "Evaluations", "Simulated ÷ promised"]
    tables = {
        "checks": lambda: table(headings, list(map(checked, problems.MODELS))),
        "surface": lambda: beside_zhou(flags.draws, flags.out / "bounded_surface.png"),
        "three_ways": lambda: in_three_ways(flags.draws, flags.out / "three_ways.png"),
    }
    for part in flags.parts or PARTS:
        print(tables[part](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
