"""What one search knows. `values` [1 + m] is always the objective and then the constraints.

The search works on x / sizes and f / unit. Moves, and all in `Model` and `Probes`, are so scaled.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxoutage._minimize.sqp.qp import MOST_BOUNDS, WorkingSet

# The name of the axis over which searches are mapped.
SLOTS = "slots"


class Form(NamedTuple):
    """The part of a problem that is fixed when it is compiled."""

    leaves: tuple[int, ...]  # how many variables each of the user's arrays has
    equalities: tuple[bool, ...]  # for each constraint
    partners: tuple[int, ...]  # for each constraint: its complex number's other part, or itself
    bounded: int  # how many variables may have a bound

    @property
    def has_bounds(self) -> bool:
        return self.bounded > 0

    @property
    def slots(self) -> int:
        """The most constraints and bounds that can be active in a step."""
        return min(sum(self.leaves), len(self.equalities) + min(self.bounded, MOST_BOUNDS))

    @property
    def is_equality(self) -> np.ndarray:
        return np.array(self.equalities, bool)


class Point(NamedTuple):
    x: Array  # [n]
    values: Array


class Bounds(NamedTuple):
    lower: Array  # [n]
    upper: Array
    is_open: Array  # [2, n]: the problem was not finite on this bound


class Step(NamedTuple):
    """A move, and what the quadratic model says of it.

    Moves are judged by the merit function f + Σ penalties · violations.
    """

    move: Array  # [n]
    gradient_change: Array  # [n]: the change expected in the Lagrangian's gradient
    merit_change: Array  # the change expected in the merit function
    is_restoring: Array  # the move only seeks feasibility, and the merit function leaves out f
    penalties: Array  # [m]
    multipliers: Array  # [m]
    forces: Array  # [n]: the bounds' multipliers, negative for an upper bound
    is_active: Array  # for each constraint and bound
    is_capped: Array  # a multiplier is at its limit, and that limit is what holds the step back


class Model(NamedTuple):
    """What the search has learnt since it last started afresh."""

    sizes: Array  # [n]
    unit: Array
    inverse_hessian: Any
    stiffness: Array  # the greatest curvature that the last steps have met
    radius: Array  # of the next step


class Progress(NamedTuple):
    """When the search last got anywhere, and how far it then was from being feasible."""

    steps_left: Array
    violation: Array
    distance: Array  # to the furthest of the linearised constraints, as a share of the norms of x


class Probes(NamedTuple):
    """The check of a point that seems optimal. See `probes.py`."""

    stage: Array
    measured: Array  # how many directions have been
    working: WorkingSet  # the constraints that were active when the check began
    freedom: Array  # the number of directions that they leave
    weights: Array  # [1 + m]: of the values in the Lagrangian
    shift: Array  # [n]: from the point to where the differences are taken
    gradient: Array  # [n]: of the Lagrangian there
    direction: Array  # [n]: the one that is being measured, of length 1
    directions: Array  # [most probes, n]: conjugate, and each with a curvature of 1
    changes: Array  # the Hessian times each of them
    random_count: Array
    response: Array  # [n]: the most that each entry of the gradient has changed, per unit moved
    softest: Array  # [n]: the direction of the least curvature
    softest_change: Array  # [n]: the Hessian times that
    least_curvature: Array
    stiffness: Array
    found_better: Array


class Search(NamedTuple):
    trial: Array  # where to evaluate next
    is_jump: Array  # the search will start afresh at the trial, whatever it finds there
    bounds: Bounds
    current: Point  # the last point that was kept
    jacobian: Array  # [1 + m, n] there
    margins: Array  # [m]: how far inside each inequality the search aims
    model: Model
    step: Step  # the last
    probes: Probes
    most_multiplier: Array
    first_value: Array
    first_slope: Array
    first_sizes: Array
    least_sizes: Array
    best: Point
    best_rank: Array  # 0 if it is safely feasible, 1 if barely, and 2 if not
    halted: Array  # [2]: the least objective and violation at which the search has come to a halt
    retries: Array  # the halts since then, with no gain
    progress: Progress
    is_far: Array  # from feasibility, ever since the start
    evaluations: Array
    steps_left: Array  # negative while the search spends its last steps on becoming feasible
    is_stuck: Array
    status: Array
