"""What a design algorithm is given, and what it finds. B is the lanes, one for each draw."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxoutage._model.lanes import LaneBeams, LaneChannel


class Problem(NamedTuple):
    """The numbers that define each draw's problem. Those that are not used are None."""

    channel: LaneChannel
    eps: Any = None  # [K, d, B]
    rate: Any = None  # [K, d, B], 0 for a stream that does not exist
    weights: Any = None  # [K, d, B], 0 for a stream that does not count
    budget: Array | None = None  # [L, B] with power control; None for beams of unit norm
    cap: Array | None = None  # [L, B], the most power that may be spent to meet the rates
    tolerance: Any = None  # [B]


def target_sinr(rate: Array) -> Array:
    """2^rate − 1, kept small enough to multiply by a power."""
    return jnp.expm1(math.log(2) * jnp.minimum(rate, jnp.finfo(rate.dtype).maxexp / 4))


class Value(NamedTuple):
    """The exact objective of given beams."""

    score: Array  # [B]. More is better
    per_stream: Array  # [K, d, B]: each stream's rate, −log outage or power, as the objective says


class Solution(NamedTuple):
    beams: LaneBeams
    converged: Array  # [B]
    value: Value | None = None  # None if the search never scored its beams
    history: Array | None = None  # [rounds + 1, B], the score after each round
