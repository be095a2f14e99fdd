"""The result of `minimize`."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxoutage._minimize.sqp.status import MESSAGES, Status
from jaxoutage._numerics.checks import is_traced

_MOST_NAMED_DRAWS = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """What `minimize` found. With `data`, every array has a first axis of draws.

    Attributes:
        x: the best point, a pytree like the start. Where nothing was feasible it is the nearest
            miss: of the points tried, the one with the least sum of violations.
        value: the objective at `x`. It is infinite where `x` is not feasible, so that no mean can
            hide that, and minus infinity where the problem is unbounded.
        constraints: their values at `x`, in the structure that the problem returns.
        multipliers: in the same structure: by how much `value` falls for each unit by which a
            constraint is relaxed. They are NaN unless the search converged. An equality's has a
            sign, as `equal` explains.
        feasible: whether every inequality and bound holds at `x` with no tolerance, and every
            equality to rounding.
        converged: whether `x` is feasible, and a check on the true problem found no better point
            near it.
        status: a `Status`: 0 converged, 1 out of steps, 2 stalled, 3 infeasible, 4 no slope,
            5 unbounded, 6 NaN at the start, 7 NaN gradient at the start. `message` explains them.
            With the last two, all numbers of that draw are NaN.
        evaluations: how often the best start evaluated the problem.
        bound_multipliers: like `x`: the derivative of `value` in the bound that holds each
            variable. It is positive at a lower bound, negative at an upper one, and otherwise 0.
    """

    x: Any
    value: Array
    constraints: Any
    multipliers: Any
    feasible: Array
    converged: Array
    status: Array
    evaluations: Array
    bound_multipliers: Any = None

    def __getitem__(self, index: Any) -> "Optimum":
        """The result of one draw, or of those that a slice, a mask or a list picks."""
        if not np.ndim(self.status):
            raise IndexError("This Optimum is of one problem, and has no axis of draws to index.")
        if is_traced((self, index)):
            if isinstance(index, int):
                range(len(self.status))[index]  # JAX would clip an index that is out of range
            return jax.tree.map(lambda x: x[index], self)
        return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[index], self))

    @property
    def message(self) -> str:
        """How the draws ended, and what to do about those that did not converge."""
        return explain(self.status, list(Status))

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
            return f"Optimum(value={self.value!r})"
        status, value = np.asarray(self.status), np.asarray(self.value)
        if not status.ndim:
            return f"Optimum(value={value:.6g}, {Status(int(status)).name.lower()})"
        counts = (f"{s.name.lower()}={n}" for s in Status if (n := np.sum(status == s)))
        return f"Optimum(draws={status.size}, {', '.join(counts)})"


def explain(status: Array, cases: list[Status]) -> str:
    """One line for each of these cases that occurs, which names its first draws."""
    lines = []
    for case in cases:
        draws = np.flatnonzero(np.asarray(status) == case)
        named = ", ".join(map(str, draws[:_MOST_NAMED_DRAWS])) + ", ..." * (
            len(draws) > _MOST_NAMED_DRAWS
        )
        who = f"{len(draws)} of {status.size} draws ({named})" if status.ndim else "The result"
        lines += [f"{who}: {MESSAGES[case]}"] * bool(len(draws))
    return "\n".join(lines)
