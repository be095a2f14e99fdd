"""How many lanes a contour sum takes at once, so that its arrays stay in a CPU's cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxoutage._numerics.lanes import device_width, map_blocks

_MOST_LANES = 1032  # not a power of two, whose strides would compete for the same cache lines
_MOST_TERMS = 64 * _MOST_LANES


def in_blocks(function: Callable[..., Any], terms: int) -> Callable[..., Any]:
    """`function` on one block of lanes at a time, if a lane has `terms` numbers for each node."""
    return partial(map_blocks, function, width=device_width(block_width(terms)))


def block_width(terms: int) -> int:
    return max(min(_MOST_LANES, _MOST_TERMS // terms), 1)
