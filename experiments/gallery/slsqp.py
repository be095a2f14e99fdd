"""The peer of `minimize`: SciPy's SLSQP, on the same model's compiled values and Jacobian.

Each complex variable is scaled by its start's norm, and the objective by its start's value.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize

from jaxoutage._minimize.bounds import packed_bound, spread_bounds
from jaxoutage._numerics import compiling
from jaxoutage._numerics.packing import Packing, pack

# SLSQP stops up to about its tolerance outside a constraint, so it aims this far inside.
_TOLERANCE, _MARGIN = 1e-7, 1e-6


class Answer(NamedTuple):
    value: float  # infinite unless every constraint holds
    converged: bool
    evaluations: int


class Slsqp:
    """The solver for one `problem`, compiled for the shapes of one draw's x and d."""

    def __init__(
        self, problem: Callable[[Any, Any], Any], x: Any, d: Any, bounds: Any = None
    ) -> None:
        self._variables = Packing.of(x)
        x = jax.tree.map(np.asarray, x)
        self._bounds = bounds and [packed_bound(side, x) for side in spread_bounds(bounds, x, d)]

        def results(vector: jax.Array, d: Any) -> tuple[jax.Array, jax.Array]:
            return (pack(problem(self._variables.unpack(vector), d)),) * 2

        lowered = jax.jit(jax.jacrev(results, has_aux=True)).lower(pack(x), d)
        self._evaluate = compiling.fully(lowered, jax.devices()[0].platform, one_core=True)

    def solve(self, start: Any, d: Any) -> Answer:
        leaves, d = jax.tree.leaves(start), jax.device_put(d)
        sizes = [np.linalg.norm(x) if np.iscomplexobj(x) else 1.0 for x in leaves]
        sizes = np.repeat(sizes, self._variables.counts)
        parts = [part for x in leaves for part in (x.real, x.imag)[: 1 + np.iscomplexobj(x)]]
        first = np.concatenate(parts, axis=None) / sizes

        @functools.lru_cache(maxsize=1)  # SLSQP asks four times about each point
        def evaluate(point: bytes) -> tuple[np.ndarray, np.ndarray]:
            jacobian, values = self._evaluate(np.frombuffer(point) * sizes, d)
            return np.asarray(values), np.asarray(jacobian) * sizes

        def values(y: np.ndarray) -> np.ndarray:
            return evaluate(y.tobytes())[0]

        def jacobian(y: np.ndarray) -> np.ndarray:
            return evaluate(y.tobytes())[1]

        unit = abs(values(first)[0]) or 1.0
        found = optimize.minimize(
            lambda y: values(y)[0] / unit,
            first,
            jac=lambda y: jacobian(y)[0] / unit,
            constraints={
                "type": "ineq",
                "fun": lambda y: values(y)[1:] - _MARGIN,
                "jac": lambda y: jacobian(y)[1:],
            },
            bounds=self._bounds and optimize.Bounds(*(side / sizes for side in self._bounds)),
            method="SLSQP",
            options={"ftol": _TOLERANCE, "maxiter": 1000},
        )
        last = values(found.x)
        value = last[0] if np.all(last[1:] >= 0) else np.inf
        return Answer(value, found.success, evaluate.cache_info().misses)
