"""The choices that pick a design's program, and the signature that every search has."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jax import Array

from jaxoutage._design.objectives.base import Objective
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._optimize.descent import Optimizer


class Settings(NamedTuple):
    """A search's options. They are static under `jit`, so each combination compiles once."""

    objective: Objective
    rounds: int
    starts: int | None = None  # None lets the problem decide
    optimizer: Optimizer | None = None


# search(problem, starting beams or None, random key, settings) -> Solution
Search: TypeAlias = Callable[[Problem, Any, Array, Settings], Solution]
