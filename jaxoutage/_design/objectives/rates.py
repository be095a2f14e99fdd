"""The most rate at a given outage."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import budgets
from jaxoutage._design.objectives.base import Smoothing, raised, with_derivatives
from jaxoutage._design.objectives.worst_part import WorstPart
from jaxoutage._design.problem import Problem, Solution, target_sinr
from jaxoutage._design.result import Design, design_of
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._numerics.lanes import largest, total
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import sinr_terms
from jaxoutage._outage.moments import Moments, rough_sinr


class OfRates(WorstPart):
    """A function of the streams' ε-outage rates R and their weights w. Subclasses give `parts`."""

    def per_stream(self, problem: Problem, beams: LaneBeams, guess: Array, margin: Array) -> Array:
        terms = sinr_terms(Amplitudes.of(problem.channel, beams))
        return raised(exact.rates(terms, problem.eps, self.method, target_sinr(guess)), -margin)

    def rough_loss(self, problem: Problem, beams: LaneBeams, guess: Any) -> tuple[Array, None]:
        sinr = rough_sinr(Moments.of(Amplitudes.of(problem.channel, beams)), problem.eps)
        return self.smooth_loss(problem, jnp.log1p(sinr) / exact.LOG2, Smoothing()), None

    def report(self, problem: Problem, found: Solution) -> Design:
        assert found.value is not None and found.history is not None
        rates = with_derivatives(self, problem, found.beams, found.value.per_stream)
        channel, beams, sent = lax.stop_gradient((problem.channel, found.beams, rates))
        terms = sinr_terms(Amplitudes.of(channel, beams))
        outage = jnp.exp(exact.log_outage(terms, sent, self.method))
        # The rates move so as to keep the outage at ε, unless the stream is silent or not random.
        outage += (problem.eps - lax.stop_gradient(problem.eps)) * (outage > 0)
        return design_of(channel.layout, found, rates, outage, found.history)


class SumRate(OfRates):
    """Σ w R."""

    def parts(self, problem: Problem, per_stream: Array) -> tuple[Array, bool]:
        return total(total(problem.weights * per_stream))[None], True

    def tidied(self, problem: Problem, beams: LaneBeams) -> LaneBeams | None:
        if problem.budget is None:
            return None
        return budgets.switch_off_faint(problem.channel, beams, problem.budget)


class MaxMinRate(OfRates):
    """The least, over the users, of Σ w R over that user's streams."""

    def parts(self, problem: Problem, per_stream: Array) -> tuple[Array, Array]:
        return total(problem.weights * per_stream, 1), largest(problem.weights, 1) > 0
