"""What the design algorithms are given, and what they find."""

from typing import NamedTuple

from jax import Array

from jaxoutage._design.descent import Optimizer
from jaxoutage._design.layout import Layout
from jaxoutage._outage.links import Links, Vectors
from jaxoutage.quadform._tails import Method


class Problem(NamedTuple):
    """The numbers of each draw, batch-last."""

    links: Links
    target: Array  # [K, d, B]: ε, or the rate when outage is the objective
    weights: Array  # [K, d, B], 0 for a stream that does not count
    budget: Array | None  # [K, B] with power control; None for unit norm
    tolerance: Array  # [B]


class Settings(NamedTuple):
    """The choices that are static under `jit`."""

    layout: Layout
    algorithm: str
    objective: str  # "sum", "max_min" or "outage"
    method: Method
    starts: int
    rounds: int
    optimizer: Optimizer | None


class Solution(NamedTuple):
    vectors: Vectors
    merits: Array  # [K, d, B], exact: rates, or −log outage
    converged: Array  # [B]
    history: Array  # [rounds + 1, B]
