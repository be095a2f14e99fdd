"""What the design algorithms are given, and what they find."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jax import Array

from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._optimize.descent import Optimizer
from jaxoutage.quadform._core import Method

if TYPE_CHECKING:
    from jaxoutage._design.objectives.base import Objective


class Problem(NamedTuple):
    """The numbers of each draw, on lanes. Those that an objective has no use for are None."""

    channel: LaneChannel
    eps: Any = None  # [K, d, B]
    rate: Any = None  # [K, d, B], 0 for a stream that does not exist
    weights: Any = None  # [K, d, B], 0 for a stream that does not count
    budget: Array | None = None  # [L, B] with power control; None for unit beams
    cap: Array | None = None  # [L, B], on the power that meets the rates
    tolerance: Any = None  # [B]


class Settings(NamedTuple):
    """The choices that are static under `jit`."""

    objective: "Objective"
    rounds: int
    starts: int = 1
    method: Method = Method()
    optimizer: Optimizer | None = None


class Value(NamedTuple):
    """What given beams are worth, exactly."""

    score: Array  # [B]: the objective, of which more is better
    streams: Array  # [K, d, B]: what it is made of, such as each stream's rate


class Solution(NamedTuple):
    beams: LaneBeams
    converged: Array  # [B]
    value: Value | None = None  # None if the search never scored its beams
    history: Array | None = None  # [rounds + 1, B], of the score


# From a problem, starting beams or None, a random key and the settings.
Search: TypeAlias = Callable[[Problem, Any, Array, Settings], Solution]
