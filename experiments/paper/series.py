"""Figures 1 and 10 to 13: the residue series against the classical fits."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy import special, stats

from experiments.paper.drawing import COLOURS, legend, panels
from experiments.paper.result import Result
from jaxoutage import quadform

# Each number of terms compiles anew, so the figures share them.
SHOWN = (10, 20, 30)
SWEPT = (1, 3, 5, 10, 15, 20, 25, 30, 40)
RESIDUE, POWER = "residue series", "power series"
BETA_1, BETA_2, BETA_MATCHED = "Laguerre, β = 1", "Laguerre, β = 2", "Laguerre, β = 0.25"
_BETAS = {BETA_1: 1.0, BETA_2: 2.0, BETA_MATCHED: 0.25}
_CORRELATED = [
    [0.2641, 0.0328, 0.1963, 0.1140],
    [0.0328, 0.6097, -0.1739, 0.1708],
    [0.1963, -0.1739, 0.8746, -0.0022],
    [0.1140, 0.1708, -0.0022, 0.1250],
]
_ROUNDING = 1e-12  # a smaller difference of two CDFs says nothing about truncation
_EXACT: dict[str, Any] = {"linestyle": "--", "linewidth": 1}


class Comparison(NamedTuple):
    """Truncated series for the CDF of one form, [series, terms, y], and the exact CDF, [y]."""

    y: np.ndarray
    form: tuple[Any, Any]
    names: tuple[str, ...]
    terms: tuple[int, ...]
    sums: np.ndarray
    exact: np.ndarray

    @classmethod
    def of(
        cls, cov: Any, matrix: Any, end: float, names: tuple[str, ...], terms: tuple[int, ...]
    ) -> "Comparison":
        """For Y = Xᴴ matrix X with X ~ CN(0.5, cov), at 200 points of (0, end]."""
        # At 0 itself the library returns the exact value, which would hide the series' error.
        y = np.linspace(0, end, 200).clip(min=1e-12)
        form = quadform.from_gaussian(np.full(4, 0.5), cov, matrix)
        sums = np.array([[_truncated(name, y, form, n) for n in terms] for name in names])
        return cls(y, form, names, terms, sums, np.array(quadform.cdf(y, *form, method="contour")))

    def error(self, name: str, terms: int) -> np.ndarray:
        return abs(self.sums[self.names.index(name), self.terms.index(terms)] - self.exact)

    def mse(self, name: str, terms: int) -> float:
        return float(np.mean(self.error(name, terms) ** 2))

    def tail_errors(self, terms: int) -> dict[str, float]:
        tails = {"lower": self.exact < 0.1, "upper": self.exact > 0.99}
        return {
            f"{name}, {terms} terms: largest error in the {tail} tail": (
                self.error(name, terms)[points].max()
            )
            for name in self.names
            for tail, points in tails.items()
        }

    def mean_squared_errors(self) -> dict[str, float]:
        return {f"{name}, {n} terms: MSE": self.mse(name, n) for name in self.names for n in SHOWN}

    def checks(self) -> dict[str, Any]:
        return {
            "30 residue terms are within 1e-5 of the contour": self.error(RESIDUE, 30).max() < 1e-5
        }

    def table(self) -> dict[str, Any]:
        return {
            "series": np.array(self.names)[:, None, None],
            "terms": np.array(self.terms)[:, None],
            "y": self.y,
            "cdf": self.sums,
            "exact_cdf": self.exact,
            "error": self.sums - self.exact,
        }


def against_laguerre(quick: bool) -> Result:
    """Figure 1."""
    comparison = _coupled((RESIDUE, BETA_2), SHOWN)
    figure, (left, right) = panels("The residue series and the Laguerre fit, Σ = 0.3 I", 2)
    for name, style in ((RESIDUE, "-"), (BETA_2, ":")):
        _draw_cdf(left, comparison, name, style)
        _draw_error(right, comparison, name, style)
    styles = {RESIDUE: {"linestyle": "-"}, BETA_2: {"linestyle": ":"}, "exact": _EXACT}
    legend(figure, [f"{n} terms" for n in SHOWN], styles)
    return Result(figure, comparison.table(), comparison.tail_errors(20), comparison.checks())


def against_all_fits(quick: bool) -> Result:
    """Figure 10, with one column for each series."""
    comparison = _coupled((RESIDUE, BETA_1, BETA_2, POWER), SHOWN)
    figure, axes = panels("Four series for one distribution, Σ = 0.3 I", 4, 2)
    for name, top, bottom in zip(comparison.names, axes[:4], axes[4:], strict=True):
        top.set_title(name)
        _draw_cdf(top, comparison, name)
        _draw_error(bottom, comparison, name)
    legend(figure, [f"{n} terms" for n in SHOWN], {"exact": _EXACT})
    reach = comparison.exact[np.argmax(comparison.error(POWER, 30) > 0.01)]
    findings = {f"{POWER}, 30 terms: CDF at which its error passes 0.01": reach}
    findings |= comparison.tail_errors(30)
    return Result(figure, comparison.table(), findings, comparison.checks())


def error_against_terms(quick: bool) -> Result:
    """Figure 11, with a β suited to the weights beside the paper's two."""
    comparison = _coupled((RESIDUE, BETA_1, BETA_2, BETA_MATCHED), SHOWN if quick else SWEPT)
    figure, (panel,) = panels("Mean squared error of the CDF, Σ = 0.3 I")
    mse = _draw_mse(panel, comparison)
    table = {"series": np.array(comparison.names)[:, None], "terms": comparison.terms, "mse": mse}
    findings = comparison.mean_squared_errors() | comparison.tail_errors(20)
    return Result(figure, table, findings, comparison.checks())


def correlated(quick: bool) -> Result:
    """Figure 12."""
    terms = SHOWN if quick else SWEPT
    comparison = Comparison.of(_CORRELATED, np.eye(4), 15.9, (RESIDUE, BETA_1), terms)
    figure, (left, right) = panels("A correlated covariance with four distinct eigenvalues", 2)
    for name, sums, colour in zip(comparison.names, comparison.sums, COLOURS, strict=False):
        left.plot(comparison.y, sums[terms.index(10)], color=colour, label=f"{name}, 10 terms")
    left.plot(comparison.y, comparison.exact, color="k", label="exact", **_EXACT)
    left.set(xlabel="y", ylabel="Pr{Y ≤ y}")
    left.legend(frameon=False)
    mse = _draw_mse(right, comparison)
    findings = comparison.mean_squared_errors() | comparison.tail_errors(10)
    findings |= {f"eigenvalue {i + 1}": w for i, w in enumerate(np.sort(comparison.form[0])[::-1])}
    findings["most terms drawn at which Laguerre has the lower MSE"] = max(
        np.array(terms)[mse[1] < mse[0]], default=0
    )
    return Result(
        figure, comparison.table() | {"mse": mse[..., None]}, findings, comparison.checks()
    )


def one_pole(quick: bool) -> Result:
    """Figure 13. The paper's N is the last index summed, which is two more than the terms here."""
    terms = SHOWN if quick else (8, 18, 28)
    comparison = Comparison.of(0.1 * np.eye(4), np.eye(4), 10, (RESIDUE,), terms)
    y, residuals = comparison.y, comparison.sums[0] - comparison.exact
    noncentrality = float(np.sum(comparison.form[1] / comparison.form[0]))
    bound_in_y = np.array(quadform.truncation_bound(y, *comparison.form))
    bound_in_n = noncentrality ** np.array(terms) / special.factorial(terms)

    figure, (left, right) = panels("One eigenvalue, Σ = 0.1 I", 2)
    _draw_cdf(left, comparison, RESIDUE, shown=terms)
    _draw_error(right, comparison, RESIDUE, shown=terms)
    right.plot(y, bound_in_y, "k-.", linewidth=1)
    right.hlines(bound_in_n, 0, 10, COLOURS[:3], ":")
    left.set(xlim=(0, 4), ylim=(-0.03, 1.03))
    styles = {"exact": _EXACT, "bound in y": {"linestyle": "-."}, "bound in N": {"linestyle": ":"}}
    legend(figure, [f"N = {n + 2}" for n in terms], styles)

    findings = {f"N = {n + 2}: error at y = 0": residuals[i, 0] for i, n in enumerate(terms)}
    findings |= {f"N = {n + 2}: bound in N": bound_in_n[i] for i, n in enumerate(terms)}
    outage = 1 - comparison.exact
    operating = np.argmin(abs(np.log(outage.clip(min=1e-300) / 0.01)))
    findings |= {
        f"N = {n + 2}: relative error at outage {outage[operating]:.2g}": (
            residuals[i, operating] / outage[operating]
        )
        for i, n in enumerate(terms)
    }
    resolved = bound_in_y > _ROUNDING
    findings |= {
        "largest gap between the error at y = 0 and its Poisson tail": abs(
            residuals[:, 0] - stats.poisson.sf(np.array(terms) - 1, noncentrality)
        ).max(),
        "largest rise of the error with y": np.diff(residuals, axis=1).max(),
        "largest rise of the error with N": np.diff(residuals, axis=0).max(),
        "largest error over the bound in y": (residuals / bound_in_y)[:, resolved].max(),
    }
    bounds = {"bound_in_y": bound_in_y, "bound_in_n": bound_in_n[:, None]}
    checks = {
        "the error is within the bound in y": np.all(residuals <= bound_in_y + _ROUNDING),
        "the error is within the bound in N": np.all(residuals <= bound_in_n[:, None]),
    }
    return Result(figure, comparison.table() | bounds, findings, checks)


def _coupled(names: tuple[str, ...], terms: tuple[int, ...]) -> Comparison:
    matrix = np.eye(4)
    matrix[0, 1] = matrix[1, 0] = 0.5
    return Comparison.of(0.3 * np.eye(4), matrix, 10, names, terms)


def _truncated(name: str, y: np.ndarray, form: tuple[Any, Any], terms: int) -> Any:
    if name == RESIDUE:
        return 1 - quadform.residue_series(y, *form, terms)[0]
    if name == POWER:
        return quadform.power_series_cdf(y, *form, terms)
    return quadform.laguerre_cdf(y, *form, terms, beta=_BETAS[name])


def _draw_cdf(
    panel: Axes, comparison: Comparison, name: str, style: str = "-", shown: tuple[int, ...] = SHOWN
) -> None:
    sums = comparison.sums[comparison.names.index(name)]
    for terms, colour in zip(shown, COLOURS, strict=False):
        panel.plot(comparison.y, sums[comparison.terms.index(terms)], style, color=colour)
    panel.plot(comparison.y, comparison.exact, color="k", **_EXACT)
    panel.set(xlabel="y", ylabel="Pr{Y ≤ y}", ylim=(-0.2, 1.5))


def _draw_error(
    panel: Axes, comparison: Comparison, name: str, style: str = "-", shown: tuple[int, ...] = SHOWN
) -> None:
    for terms, colour in zip(shown, COLOURS, strict=False):
        panel.semilogy(comparison.y, comparison.error(name, terms), style, color=colour)
    panel.set(xlabel="y", ylabel="Absolute error", ylim=(1e-14, 1e6))


def _draw_mse(panel: Axes, comparison: Comparison) -> np.ndarray:
    mse = np.mean((comparison.sums - comparison.exact) ** 2, -1)
    for name, values, colour in zip(comparison.names, mse, COLOURS, strict=False):
        panel.semilogy(comparison.terms, values, "o-", color=colour, markersize=4, label=name)
    panel.set(xlabel="Terms", ylabel="Mean squared error of the CDF")
    panel.legend(frameon=False)
    return mse
