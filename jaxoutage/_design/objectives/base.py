"""What the joint search needs from an objective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design.problem import Problem, Solution, Value
from jaxoutage._design.result import Design
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._outage import exact
from jaxoutage._runtime import own_settings
from jaxoutage.quadform._core import Method


class Smoothing(NamedTuple):
    """How a loss rounds off a corner, such as a minimum over users or a cap on power.

    This is the method of multipliers. Between rounds the multipliers move towards the true ones,
    and then the smooth loss has its minimum exactly at the corner.
    """

    sharpness: Any = 30.0
    multipliers: Any = 0.0  # [M, B], in a form that the objective chooses. They start at 0


@dataclass(frozen=True)
class Objective(ABC):
    """An exact value, a smooth loss that falls as the value rises, and a cheap approximate loss.

    A loss is a logarithm, so a change of 1e-5 in it is a relative change of 1e-5 in the objective.
    `guess` is the `per_stream` result for nearby beams, from which the inner searches for quantiles
    or powers start. It is 0 if there is none.
    """

    method: Method = field(default_factory=Method)  # how tails are computed
    # True if the caller supplied the beams' directions, so that results are differentiable in them.
    # Directions that a search found are held fixed.
    directions_given: bool = False

    @abstractmethod
    def evaluate(
        self, problem: Problem, beams: LaneBeams, guess: Array, smoothing: Smoothing, margin: Array
    ) -> tuple[Array, Value]:
        """The loss [B] and the value, both from every stream's true distribution.

        Pass zeros [K, d, B] as `margin`, which is subtracted from each stream's log SINR. The
        gradient in it says how much each stream's SINR matters, which the preconditioner needs.
        """

    @abstractmethod
    def rough_loss(self, problem: Problem, beams: LaneBeams, guess: Any) -> tuple[Array, Any]:
        """The loss from means and variances alone, and the `guess` for the next call.

        Here `problem.eps`, if there is one, is a `Confidence` instead of an array.
        """

    @abstractmethod
    def multiplier_count(self, problem: Problem) -> int:
        """M, how many multipliers there are. It is 0 for an objective that is smooth already."""

    @abstractmethod
    def next_multipliers(
        self, problem: Problem, per_stream: Array, smoothing: Smoothing
    ) -> tuple[Array, Array]:
        """The updated multipliers, and by how much they miss complementary slackness, [B]."""

    @abstractmethod
    def report(self, problem: Problem, found: Solution) -> Design:
        """The result, with its batch axis still last, and its derivatives in the problem."""

    def value(self, problem: Problem, beams: LaneBeams, guess: Array) -> Value:
        return self.evaluate(problem, beams, guess, Smoothing(), jnp.zeros_like(guess))[1]

    def gain(self, old: Array, new: Array) -> Array:
        """The relative improvement of the objective from the score `old` to the score `new`."""
        return jnp.where(new == old, 0, (new - old) / abs(new))

    def tidied(self, problem: Problem, beams: LaneBeams) -> LaneBeams | None:
        """Cleaned-up beams to score and report, such as with faint streams off, or else None."""
        return None


def raised(rates: Array, margin: Array) -> Array:
    """The rates of SINRs that are higher by the factor exp(margin), to first order."""
    return rates - margin * jnp.expm1(-exact.LOG2 * rates) / exact.LOG2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    objective: Objective, problem: Problem, beams: LaneBeams, found: Array
) -> Array:
    """Return `found`, a search's `per_stream` result, and make it differentiable in the problem.

    The objective is evaluated again only if a derivative is taken.
    """
    return found


@with_derivatives.defjvp
@own_settings()
def _with_derivatives_jvp(
    objective: Objective, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    _, fixed_beams, found = primals

    def exact(problem: Problem, beams: LaneBeams) -> Array:
        beams = beams if objective.directions_given else fixed_beams
        return objective.value(problem, beams, lax.stop_gradient(found)).per_stream

    value, change = jax.jvp(exact, primals[:2], tangents[:2])
    # The added term is 0. It lets an outer derivative see how `found` depends on the problem.
    return found + jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0), change
