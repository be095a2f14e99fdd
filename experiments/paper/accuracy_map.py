"""Where 40 terms of the residue series are right, and where the contour rule must take over."""

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from scipy import stats

from experiments.paper.drawing import panels
from experiments.paper.result import Result
from jaxoutage import quadform

TERMS = 40
_DECADES = [-16, -9, -6, -3, -1, 3]
_SHADES = ["#92C5DE", "#D1E5F0", "#FFF5D6", "#F4A582", "#D6604D"]


def accuracy(quick: bool) -> Result:
    """Forms of three terms with equal noncentralities: equal weights, then weights 1, r and r²."""
    size = 24 if quick else 64
    noncentrality = np.geomspace(0.01, 1000, size)
    outages, gaps = np.geomspace(1e-12, 0.9, size), np.geomspace(1e-4, 0.9, size)
    # Axes: panel, row, noncentrality.
    outage = np.stack([outages, np.full(size, 0.1)])[..., None]
    gap = np.stack([np.zeros(size), gaps])[..., None]
    weights = (1 - gap[..., None]) ** np.arange(3) * np.ones((size, 1))
    form = weights, weights * noncentrality[:, None] / 3
    x = quadform.isf(outage, *form, method="contour")

    exact = np.array(quadform.sf(x, *form, method="contour"))
    bare = np.array(quadform.residue_series(x, *form, TERMS)[0])
    certified = np.isfinite(quadform.sf(x, *form, method="series", terms=TERMS))
    auto = np.array(quadform.sf(x, *form, terms=TERMS))
    with np.errstate(over="ignore"):  # the bare sum can reach the largest float
        error = np.where(np.isfinite(bare), abs(bare / exact - 1), np.inf)

    figure, axes = panels(f'{TERMS} terms of the series. method="series" answers where hatched', 2)
    colours = ListedColormap(_SHADES)
    for panel, rows, errors, accepted in zip(axes, (outages, gaps), error, certified, strict=True):
        decades = np.log10(errors.clip(1e-16, 1e2))
        norm = BoundaryNorm(_DECADES, colours.N)
        mesh = panel.pcolormesh(noncentrality, rows, decades, cmap=colours, norm=norm)
        panel.contourf(noncentrality, rows, accepted, [0.5, 1.5], colors="none", hatches=["\\"])
        panel.contour(noncentrality, rows, accepted, [0.5], colors="k", linewidths=1)
        panel.set(xscale="log", yscale="log", xlabel="Noncentrality Σ|m|²/w")
        panel.set(xlim=noncentrality[[0, -1]], ylim=rows[[0, -1]])
        panel.grid(False)
        for corner, text in (((0.04, 0.9), "series suffices"), ((0.66, 0.06), "contour needed")):
            panel.text(*corner, text, transform=panel.transAxes, backgroundcolor="white")
    axes[0].set(title="Three equal weights", ylabel="Outage probability")
    axes[1].set(title="Weights 1, r, r² at outage 0.1", ylabel="Gap between weights, 1 − r")
    bar = figure.colorbar(mesh, ax=axes, label="Relative error of the bare sum")
    bar.set_ticks(_DECADES[1:-1], labels=[f"$10^{{{n}}}$" for n in _DECADES[1:-1]])

    wrong = error > 1e-3
    reference = stats.ncx2.sf(2 * x[0], 6, 2 * noncentrality)
    findings = {
        "points": error.size,
        "share certified, equal weights": certified[0].mean(),
        "share certified, unequal weights": certified[1].mean(),
        "largest certified noncentrality, equal weights, outage near 0.1": noncentrality[
            certified[0, np.argmin(abs(np.log(outages / 0.1)))]
        ].max(),
        "largest relative error where certified": error[certified].max(),
        "share refused though within 1e-6": np.mean(~certified & (error < 1e-6)),
        "share wrong by over 0.1%": wrong.mean(),
        "share wrong by over 0.1% yet inside [0, 1]": np.mean(wrong & (bare >= 0) & (bare <= 1)),
        "largest relative gap between auto and the contour": abs(auto / exact - 1).max(),
        "largest relative gap between auto and SciPy, equal weights": abs(
            auto[0] / reference - 1
        ).max(),
    }
    checks = {
        "a certified sum is within 1e-6": error[certified].max() < 1e-6,
        "auto is within 1e-9 of the contour": abs(auto / exact - 1).max() < 1e-9,
        "auto is within 1e-9 of SciPy": abs(auto[0] / reference - 1).max() < 1e-9,
    }
    table = {
        "weight_gap": gap,
        "outage": outage,
        "noncentrality": noncentrality,
        "series": bare,
        "relative_error": error,
        "certified": certified,
    }
    return Result(figure, table, findings, checks)
