"""What the searches ask of an objective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design.problem import Problem, Solution, Value
from jaxoutage._design.result import Design
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._numerics.lanes import abs2, largest, total
from jaxoutage._numerics.smoothness import in_range
from jaxoutage._optimize.spheres import smooth_max
from jaxoutage._outage.moments import Confidence
from jaxoutage.quadform._core import Method

GUIDE_SHARPNESS = 30.0


@dataclass(frozen=True)
class Objective(ABC):
    """An exact value, a smooth loss that falls as it rises, and a rough guide to that loss.

    A `hint` is whatever an objective keeps from the best beams so far to speed up the next
    evaluation. Most keep None.
    """

    @abstractmethod
    def value(self, problem: Problem, beams: LaneBeams, method: Method, hint: Any) -> Value:
        """From the true distribution of every stream. Only this is ever reported."""

    @abstractmethod
    def loss(
        self, problem: Problem, beams: LaneBeams, method: Method, sharpness: Array, hint: Any
    ) -> tuple[Array, Any]:
        """[B], and the next hint. A corner of the objective is rounded to this sharpness."""

    @abstractmethod
    def guide(self, problem: Problem, beams: LaneBeams, hint: Any) -> tuple[Array, Any]:
        """Like `loss`, from means and variances alone, for a problem that has been `roughened`."""

    @abstractmethod
    def report(self, problem: Problem, found: Solution, method: Method) -> Design:
        """The result, with its batch axis still last, and its derivatives in the problem."""

    def has_corners(self, problem: Problem) -> bool:
        """Whether `loss` needs its sharpness raised round by round."""
        return True

    def roughened(self, problem: Problem) -> Problem:
        """The problem with ε as `rough_sinr` takes it."""
        if problem.eps is None:
            return problem
        return problem._replace(eps=Confidence.of(problem.eps, problem.channel.layout.signal))

    def guide_score(self, loss: Array) -> Array:
        """A guide's loss on the scale of `Value.score`."""
        return jnp.exp(-loss)

    def has_settled(self, old: Array, new: Array, tolerance: Array | float) -> Array:
        """Whether a score rose by no more than this share of itself."""
        return ~(new - old > tolerance * abs(new))

    def first_hint(self, problem: Problem) -> Any:
        return None

    def start_channel(self, problem: Problem) -> LaneChannel:
        """The channel as unit beams should see it, for making starts."""
        return problem.channel

    def start_noise(self, number: int) -> float:
        """The factor on that channel's noise for each of `starts.make`'s starts."""
        return 1.0

    def tidied(self, problem: Problem, beams: LaneBeams) -> LaneBeams:
        """The beams of a descent, as they should be scored and reported."""
        return beams


def least(parts: Array, counted: Array) -> Array:
    """The minimum over axis 0 of the parts that count."""
    return -largest(jnp.where(counted, -parts, -jnp.inf))


def loss_of_least(parts: Array, counted: Array, sharpness: Array | float) -> Array:
    """A smooth −log `least`, for positive parts."""
    logs = jnp.log(in_range(parts))
    return smooth_max(jnp.where(counted, -logs, -1e3), sharpness, axis=0)


def design_of(
    problem: Problem, found: Solution, rates: Array, outage: Array, history: Array
) -> Design:
    """The report of a design whose beams are as the search left them."""
    layout = problem.channel.layout
    power = total(layout.by_transmitter(total(abs2(found.beams.tx), 2)), 1)
    scored = ~jnp.isnan(history[-1])
    return Design(
        beams=found.beams.as_columns(),
        rates=rates,
        outage=outage,
        sum_rate=total(total(rates)),
        converged=found.converged & scored,
        history=history,
        power=power,
        total_power=total(power),
        feasible=scored,
        signal=layout.signal,
        serving=layout.serving,
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_fixed_beams(
    objective: Objective, method: Method, problem: Problem, beams: LaneBeams, streams: Array
) -> Array:
    """`Value.streams` as found, with derivatives that cost nothing until they are taken."""
    return streams


@at_fixed_beams.defjvp
def _at_fixed_beams_jvp(
    objective: Objective, method: Method, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    problem, beams, streams = primals

    def exact(problem: Problem) -> Array:
        return objective.value(problem, beams, method, None).streams

    value, change = jax.jvp(exact, (problem,), (tangents[0],))
    # The same value, but one that has second derivatives too.
    return jnp.where(
        jnp.isfinite(value), streams + (value - lax.stop_gradient(value)), streams
    ), change
