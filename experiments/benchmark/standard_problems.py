"""Hock and Schittkowski's problems as the package sif2jax states them, and their peers' answers."""

import functools
import importlib
import importlib.util
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

_KINDS = ("_bounded_minimisation", "_constrained_minimisation", "_quadratic_problems")
_UNUSABLE = {"HS108"}  # it lacks a bound


class Standard(NamedTuple):
    results: Callable[[Any], tuple]  # the objective, the equalities and the inequalities
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Answer(NamedTuple):
    x: np.ndarray
    converged: bool


@functools.cache
def standard_problems() -> dict[str, Standard]:
    # Importing all of sif2jax builds hundreds of large problems, which takes over a minute.
    spec: Any = importlib.util.find_spec("sif2jax")
    root, found = Path(spec.origin).parent, {}
    for parts in [(), ("cutest",), *(("cutest", kind) for kind in _KINDS)]:
        package = sys.modules[".".join(("sif2jax", *parts))] = types.ModuleType("sif2jax")
        package.__path__ = [str(root.joinpath(*parts))]
    for kind in _KINDS:
        listed = (root / "cutest" / kind / "__init__.py").read_text(encoding="utf-8")
        for name in set(re.findall(r"^ +(HS\d+)\(\)", listed, re.MULTILINE)) - _UNUSABLE:
            module = importlib.import_module(f"sif2jax.cutest.{kind}.{name.lower()}")
            found.setdefault(name.lower(), _restated(getattr(module, name)()))
    return dict(sorted(found.items(), key=lambda item: int(item[0][2:])))


def _restated(problem: Any) -> Standard:
    def results(x: Any) -> tuple:
        pair = problem.constraint(x) if hasattr(problem, "constraint") else (None, None)
        flat = (jnp.hstack([jnp.zeros(0), *jax.tree.leaves(part)]) for part in pair)
        return problem.objective(x, problem.args), *flat

    start = np.array(problem.y0, float)
    bounds = (np.broadcast_to(x, start.shape) for x in problem.bounds or (-np.inf, np.inf))
    return Standard(results, start, *bounds)


class Peers:
    """SLSQP and Ipopt, on compiled values and exact derivatives. Ipopt gets the Hessian too."""

    def __init__(self, standard: Standard) -> None:
        self.standard = standard
        self.equalities = jax.eval_shape(standard.results, standard.start)[1].size

        def packed(x: Any) -> Any:
            return jnp.hstack(standard.results(x))

        both = jax.jit(lambda x: (packed(x), jax.jacfwd(packed)(x)))
        self._hessian = jax.jit(jax.hessian(lambda x, weights: weights @ packed(x)))
        cached = functools.lru_cache(1)(lambda x: tuple(map(np.array, both(np.frombuffer(x)))))
        self.evaluate = lambda x: cached(np.asarray(x, float).tobytes())

    def objective(self, answer: Answer) -> float:
        """Infinite unless the answer has converged, and meets the constraints to 1e-6."""
        values, (_, _, lower, upper), count = (
            self.evaluate(answer.x)[0],
            self.standard,
            self.equalities,
        )
        missed = np.r_[
            abs(values[1 : 1 + count]), -values[1 + count :], lower - answer.x, answer.x - upper
        ]
        return values[0] if answer.converged and np.all(missed <= 1e-6) else np.inf

    def slsqp(self, unit: np.ndarray) -> Answer:
        _, start, lower, upper = self.standard

        def rows(which: Any) -> dict:
            return {
                "fun": lambda y: self.evaluate(y / unit)[0][which],
                "jac": lambda y: self.evaluate(y / unit)[1][which] / unit,
            }

        split = 1 + self.equalities
        found = optimize.minimize(
            x0=start * unit,
            **rows(0),
            bounds=optimize.Bounds(lower * unit, upper * unit),
            constraints=[
                rows(slice(1, split)) | {"type": "eq"},
                rows(slice(split, None)) | {"type": "ineq"},
            ],
            method="SLSQP",
            options={"ftol": 1e-9, "maxiter": 1000},
        )
        return Answer(found.x / unit, found.success)

    def ipopt(self, unit: np.ndarray) -> Answer:
        import pounce

        _, start, lower, upper = self.standard
        count, below = len(self.evaluate(start)[0]) - 1, np.tril_indices(len(start))

        def hessian(y: Any, multipliers: Any, weight: float) -> np.ndarray:
            return (
                np.asarray(self._hessian(y / unit, np.r_[weight, multipliers]))
                / np.outer(unit, unit)
            )[below]

        callbacks = types.SimpleNamespace(
            objective=lambda y: self.evaluate(y / unit)[0][0],
            gradient=lambda y: self.evaluate(y / unit)[1][0] / unit,
            constraints=lambda y: self.evaluate(y / unit)[0][1:],
            jacobian=lambda y: (self.evaluate(y / unit)[1][1:] / unit).ravel(),
            jacobianstructure=lambda: np.nonzero(np.ones((count, len(start)))),
            hessian=hessian,
            hessianstructure=lambda: below,
        )
        most = np.where(np.arange(count) < self.equalities, 0, np.inf)
        solver = pounce.Problem(
            len(start), count, callbacks, lower * unit, upper * unit, np.zeros(count), most
        )
        # By default Ipopt relaxes every bound a little, and so may end just outside.
        for option in [("print_level", 0), ("max_iter", 1000), ("bound_relax_factor", 0.0)]:
            solver.add_option(*option)
        y, details = solver.solve(start * unit)
        return Answer(y / unit, details["status"] in (0, 1))
