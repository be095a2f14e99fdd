"""Recompute the forms of tests/reference in 200-bit arithmetic, and check the stored values.

    python -m experiments.reference_values

Nothing here uses jaxoutage. For Q = Σ sign(w) |√|w| z + m|² with mean powers b = sign(w) |m|²,

    E e^(s (Q − x)) = e^(−s x) Π exp(s b / (1 − s w)) / (1 − s w).

The density at x is the integral of this over 2πi, along any upward path between the poles. With a
further factor 1 / s it is the upper tail if the path crosses the real axis right of 0, and minus
the lower tail if it crosses left of 0. We follow the path of steepest descent in straight pieces,
with a Gauss–Legendre rule on each, until what is left is below 1e-20 of the sum.
"""

import argparse
import functools
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mpmath
from mpmath import mp

FOLDER = Path(__file__).parents[1] / "tests" / "reference"
FILES = ("quadratic_forms.json", "indefinite_forms.json")
KINDS = ("logsf", "logcdf", "logpdf")
# The most by which a stored logarithm may differ, over 1 + its size.
TOLERANCE = 1e-14

_MOST_PIECES = 2000


@mp.workprec(200)
def log_values(x: Any, weights: Sequence[Any], mean_powers: Sequence[Any]) -> tuple[float, ...]:
    """log Pr{Q > x}, log Pr{Q ≤ x} and the log of the density, for x inside the support."""
    given = [(mp.mpf(w), mp.mpf(b)) for w, b in zip(weights, mean_powers, strict=True)]
    x = mp.mpf(x) - mp.fsum(b for w, b in given if not w)
    # Mirror the form if need be, so that the upper tail is the one beyond the mean.
    side = 1 if x >= mp.fsum(w + b for w, b in given if w) else -1
    tail, density = _upper_tail(side * x, [(side * w, side * b) for w, b in given if w])
    tails = (float(mp.log(tail)), float(mp.log1p(-tail)))[::side]
    return (*tails, float(mp.log(density)))


@mp.workprec(3000)  # the weights may differ by hundreds of decades
def gaussian_log_tails(x: Any, mean: Any, cov: Any, diagonal: Sequence[Any]) -> tuple[float, ...]:
    """log Pr{Q > x} and log Pr{Q ≤ x} for Q = Σ diagonal[s] |y[s]|², with y ~ CN(mean, cov).

    Write y = mean + L z. Then Q = zᴴ B z + 2 Re(zᴴ v) + D, and an eigenvalue w of B is a term with
    the mean power |v|² / w along its eigenvector. What those leave of D is a constant.
    """
    mean, matrix = mp.matrix(mean.tolist()), mp.diag(list(diagonal))
    values, vectors = mp.eighe(mp.matrix(cov.tolist()))
    # A covariance that was singular before it was rounded to float64 is taken as singular.
    factor = vectors * mp.diag(
        [mp.sqrt(v) * (v > 1e-14 * max(values)) if v > 0 else 0 for v in values]
    )
    weights, basis = mp.eighe(factor.H * matrix * factor)
    along = basis.H * factor.H * matrix * mean
    least = mp.mpf("1e-800") * max(map(abs, weights))
    terms = [(w, abs(v) ** 2 / w) for w, v in zip(weights, along, strict=True) if abs(w) > least]
    constant = (mean.H * matrix * mean)[0].real - mp.fsum(b for _, b in terms)
    return log_values(x - constant, *zip(*terms, strict=True))[:2]


def errors(case: dict[str, Any]) -> list[float]:
    """How far each stored logarithm of one form lies from ours, over 1 + its size."""
    found = log_values(case["x"], case["weights"], case["mean_powers"])
    return [abs(case[kind] - y) / (1 + abs(y)) for kind, y in zip(KINDS, found, strict=True)]


def cases(name: str) -> list[dict[str, Any]]:
    return json.loads((FOLDER / name).read_text(encoding="utf-8"))


def _upper_tail(x: Any, terms: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    def integrand(s: Any) -> Any:
        factors = [1 / (1 - s * w) for w, _ in terms]
        return mp.exp(s * (mp.fdot(factors, [b for _, b in terms]) - x)) * mp.fprod(factors)

    def derivatives(s: Any) -> tuple[Any, Any]:
        """The first two of the log of the tail's integrand."""
        each = [(w / (1 - s * w), b / (1 - s * w) ** 2) for w, b in terms]
        first = mp.fsum(w + b for w, b in each) - x - 1 / s
        return first, mp.fsum(w * (w + 2 * b) for w, b in each) + 1 / s**2

    # The saddle is 1 / (top + d), left of the first pole. Bisection on log d finds it.
    top, scale = max(0, *(w for w, _ in terms)), max(abs(w) for w, _ in terms)
    low, high = top * 1e-50 or scale * mp.mpf("1e-700"), scale * mp.mpf("1e700")
    while high > low * (1 + mp.mpf(1e-12)):
        middle = mp.sqrt(low * high)
        low, high = (middle, high) if derivatives(1 / (top + middle))[0] > 0 else (low, middle)

    point, tail, density = mp.mpc(1 / (top + low)), mp.mpc(0), mp.mpc(0)
    for _ in range(_MOST_PIECES):
        first, second = derivatives(point)
        room = min(abs(point), *(abs(point - 1 / w) for w, _ in terms))
        length = min(room / 3, 4 / abs(first), 1 / mp.sqrt(abs(second)))
        step = length * (-mp.conj(first) / abs(first) if point.imag else 1j)
        if step.imag < -point.imag / 2:  # never near the poles
            step = length * mp.sign(step.real)
        for node, weight in _gauss_legendre():
            s = point + step * (node + 1) / 2
            value = integrand(s) * weight * step / 2
            tail, density = tail + value / s, density + value
        point += step
        if abs(value) < 1e-23 * min(abs(density.imag), abs(tail.imag * s)):
            return tail.imag / mp.pi, density.imag / mp.pi
    raise ArithmeticError("The integral does not converge. Is x inside the support?")


@functools.cache
def _gauss_legendre() -> list[tuple[Any, Any]]:
    return list(zip(*mpmath.gauss_quadrature(12, "legendre"), strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.reference_values", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--every", type=int, default=1, help="check only every so many forms")
    every, failures = parser.parse_args().every, 0
    for name in FILES:
        found = [max(errors(case)) for case in cases(name)[::every]]
        wrong = [every * n for n, error in enumerate(found) if not error <= TOLERANCE]
        print(
            f"{name}: {len(found)} forms, largest error {max(found):.1e}, wrong: {wrong or 'none'}"
        )
        failures += len(wrong)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
