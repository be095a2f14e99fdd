"""Newton's method on many positive roots at once, kept safe by a bracket.

A step is taken if it stays inside the bracket and the steps are shrinking. Otherwise the bracket is
halved in the logarithm. Each lane stops on its own, so its result does not depend on the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import select, stored

# Halving alone needs about 64 steps to cross the range of a float64 and resolve the root.
_MAX_STEPS = 130


class Step(NamedTuple):
    """What one evaluation of the function says about its root."""

    proposal: Array  # the next point
    excess: Array  # positive if the point is above the root, and NaN if the evaluation failed
    final: Array  # whether the proposal is the root


class RootSearch(NamedTuple):
    """The state of the search. Use `positive_root`, unless the loop has other work to do."""

    point: Array
    low: Array  # The ends of the bracket. Each is negated until an evaluation has confirmed it.
    high: Array
    last_move: Array  # relative to the point. It is 0 once the lane has stopped
    earlier_move: Array
    steps: Array

    @classmethod
    def begin(cls, start: Array, low: Array, high: Array) -> "RootSearch":
        limits, unbounded = jnp.finfo(start.dtype), jnp.full_like(start, jnp.inf)
        low, high = (jnp.clip(end, limits.tiny, limits.max) for end in (low, high))
        start = jnp.where(jnp.isnan(start), _middle(low, high), jnp.clip(start, low, high))
        return cls(start, -low, -high, unbounded, unbounded, jnp.zeros((), int))

    @property
    def is_running(self) -> Array:
        """In each lane."""
        return self.last_move > 0

    def goes_on(self) -> Array:
        return ((self.steps < _MAX_STEPS) & self.is_running).any()

    @property
    def root(self) -> Array:
        """NaN where an evaluation failed, or where the bracket held no root."""
        return jnp.where(self.is_running, jnp.nan, self.point)

    def after(self, step: Step) -> "RootSearch":
        """The state after an evaluation at `point`."""
        (proposal, final), above = stored((step.proposal, step.final)), step.excess > 0
        low, high = jnp.where(above, self.low, self.point), jnp.where(above, self.point, self.high)
        shrinks = _relative_move(proposal, self.point) <= self.earlier_move / 2
        accepted = final | ((proposal >= abs(low)) & (proposal <= abs(high)) & shrinks)
        point = stored(jnp.where(accepted, proposal, _middle(abs(low), abs(high))))
        move = _relative_move(point, self.point)
        stops = final | ~(move > 2 * jnp.finfo(point.dtype).eps)
        # If bisection ends at a bound that no evaluation has confirmed, the root may lie beyond it.
        found = (accepted | ((low > 0) & (high > 0)) | ~stops) & ~jnp.isnan(step.excess)
        point, move = jnp.where(found, point, jnp.nan), jnp.where(found & ~stops, move, 0)
        lanes = select(self.is_running, (point, low, high, move, self.last_move), self[:-1])
        return RootSearch(*lanes, self.steps + 1)  # type: ignore[call-arg]


def positive_root(newton: Callable[[Array], Step], start: Array, low: Array, high: Array) -> Array:
    """The root in [low, high] of each lane, or NaN if an evaluation fails or no root is there."""
    begun = RootSearch.begin(start, low, high)
    return lax.while_loop(RootSearch.goes_on, lambda now: now.after(newton(now.point)), begun).root


def _middle(low: Array, high: Array) -> Array:
    return jnp.sqrt(low) * jnp.sqrt(high)


def _relative_move(a: Array, b: Array) -> Array:
    # This is a quotient, because near the smallest float a difference would be flushed to zero.
    return jnp.maximum(a, b) / jnp.minimum(a, b) - 1
