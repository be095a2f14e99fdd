"""Objectives that are the least of several parts, such as the worst user's rate."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._design.objectives.base import Objective, Smoothing
from jaxoutage._design.problem import Problem, Value
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._numerics.lanes import largest, total
from jaxoutage._numerics.smoothness import in_range
from jaxoutage._optimize.spheres import smooth_max

# No multiplier falls below e to this power, so that a part can come back into play.
_LEAST_LOG_MULTIPLIER = -10.0


class WorstPart(Objective):
    """min_i part_i, for positive parts that depend on each stream's rate or outage.

    The loss is a smooth maximum of the −log part_i, weighted by multipliers that sum to 1. They are
    kept as logarithms.
    """

    @abstractmethod
    def per_stream(self, problem: Problem, beams: LaneBeams, guess: Array, margin: Array) -> Array:
        """What each stream contributes, [K, d, B]."""

    @abstractmethod
    def parts(self, problem: Problem, per_stream: Array) -> tuple[Array, Array | bool]:
        """The parts [M, B], and which of them count."""

    def evaluate(
        self, problem: Problem, beams: LaneBeams, guess: Array, smoothing: Smoothing, margin: Array
    ) -> tuple[Array, Value]:
        per_stream = self.per_stream(problem, beams, guess, margin)
        parts, counted = self.parts(problem, per_stream)
        value = Value(-largest(jnp.where(counted, -parts, -jnp.inf)), per_stream)
        return self.smooth_loss(problem, per_stream, smoothing), value

    def multiplier_count(self, problem: Problem) -> int:
        like = problem.rate if problem.weights is None else problem.weights
        count = len(self.parts(problem, like)[0])
        return count if count > 1 else 0

    def smooth_loss(self, problem: Problem, per_stream: Array, smoothing: Smoothing) -> Array:
        losses, (sharpness, multipliers) = self._losses(problem, per_stream), smoothing
        if len(losses) == 1:
            return losses[0]
        return smooth_max(losses + multipliers / sharpness, sharpness, axis=0)

    def next_multipliers(
        self, problem: Problem, per_stream: Array, smoothing: Smoothing
    ) -> tuple[Array, Array]:
        losses = self._losses(problem, per_stream)
        slack = largest(losses) - losses
        logs = jax.nn.log_softmax(smoothing.multipliers - smoothing.sharpness * slack, axis=0)
        return jnp.maximum(logs, _LEAST_LOG_MULTIPLIER), total(jnp.exp(logs) * slack)

    def _losses(self, problem: Problem, per_stream: Array) -> Array:
        parts, counted = self.parts(problem, per_stream)
        return jnp.where(counted, -jnp.log(in_range(parts)), -1e3)
