"""The least outage at given rates."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design.objectives.base import Smoothing, raised, with_derivatives
from jaxoutage._design.objectives.worst_part import WorstPart
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._design.result import Design, design_of
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import sinr_terms
from jaxoutage._outage.moments import Moments, rough_score


class WorstOutage(WorstPart):
    """The least, over the streams that are sent, of −log outage."""

    def per_stream(self, problem: Problem, beams: LaneBeams, guess: Array, margin: Array) -> Array:
        terms = sinr_terms(Amplitudes.of(problem.channel, beams))
        return -exact.log_outage(terms, raised(problem.rate, margin), self.method)

    def parts(self, problem: Problem, per_stream: Array) -> tuple[Array, Array]:
        return lax.collapse(per_stream, 0, 2), lax.collapse(problem.rate, 0, 2) > 0

    def rough_loss(self, problem: Problem, beams: LaneBeams, guess: Any) -> tuple[Array, None]:
        moments = Moments.of(Amplitudes.of(problem.channel, beams))
        score = rough_score(moments, jnp.where(problem.rate > 0, problem.rate, 1))
        return self.smooth_loss(problem, jnp.exp(jnp.arcsinh(score)), Smoothing()), None

    def report(self, problem: Problem, found: Solution) -> Design:
        assert found.value is not None and found.history is not None
        exponents = with_derivatives(self, problem, found.beams, found.value.per_stream)
        outage, history = jnp.exp(-exponents), jnp.exp(-found.history)
        # At an outage of 1 the gradient vanishes, so a search that stops there has not converged.
        found = found._replace(converged=found.converged & (history[-1] < 1))
        return design_of(problem.channel.layout, found, problem.rate, outage, history)
