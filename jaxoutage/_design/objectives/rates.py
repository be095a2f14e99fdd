"""The most rate at a given outage."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxoutage._design import budgets
from jaxoutage._design.objectives import base
from jaxoutage._design.problem import Problem, Solution, Value
from jaxoutage._design.result import Design
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._numerics.lanes import largest, total
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import sinr_terms
from jaxoutage._outage.moments import Moments, rough_sinr
from jaxoutage.quadform._core import Method


class OfRates(base.Objective):
    """A function of the streams' ε-outage rates R, each times its weight w."""

    @abstractmethod
    def score(self, rates: Array, weights: Array) -> Array:
        """[B], from [K, d, B]."""

    @abstractmethod
    def smooth_loss(self, rates: Array, weights: Array, sharpness: Array | float) -> Array:
        """[B], falling as `score` rises."""

    def value(self, problem: Problem, beams: LaneBeams, method: Method, hint: Any) -> Value:
        rates = exact.rates(sinr_terms(Amplitudes.of(problem.channel, beams)), problem.eps, method)
        return Value(self.score(rates, problem.weights), rates)

    def loss(
        self, problem: Problem, beams: LaneBeams, method: Method, sharpness: Array, hint: Any
    ) -> tuple[Array, None]:
        rates = self.value(problem, beams, method, hint).streams
        return self.smooth_loss(rates, problem.weights, sharpness), None

    def guide(self, problem: Problem, beams: LaneBeams, hint: Any) -> tuple[Array, None]:
        sinr = rough_sinr(Moments.of(Amplitudes.of(problem.channel, beams)), problem.eps)
        rates = jnp.log1p(sinr) / exact.LOG2
        return self.smooth_loss(rates, problem.weights, base.GUIDE_SHARPNESS), None

    def report(self, problem: Problem, found: Solution, method: Method) -> Design:
        assert found.value is not None and found.history is not None
        rates = base.at_fixed_beams(self, method, problem, found.beams, found.value.streams)
        # The outage is ε by construction, except for a silent stream or one with no randomness.
        random = (rates > 0) & Moments.of(Amplitudes.of(problem.channel, found.beams)).is_random
        outage = jnp.where(jnp.isnan(rates), jnp.nan, problem.eps * random)
        return base.design_of(problem, found, rates, outage, found.history)


class SumRate(OfRates):
    """Σ w R."""

    def score(self, rates: Array, weights: Array) -> Array:
        return total(total(weights * rates))

    def smooth_loss(self, rates: Array, weights: Array, sharpness: Array | float) -> Array:
        return -self.score(rates, weights)

    def has_corners(self, problem: Problem) -> bool:
        return False

    def guide_score(self, loss: Array) -> Array:
        return -loss

    def tidied(self, problem: Problem, beams: LaneBeams) -> LaneBeams:
        if problem.budget is None:
            return beams
        return budgets.switch_off_faint(problem.channel, beams, problem.budget)


class MaxMinRate(OfRates):
    """The least, over the users, of Σ w R over a user's streams."""

    def score(self, rates: Array, weights: Array) -> Array:
        return base.least(total(weights * rates, 1), largest(weights, 1) > 0)

    def smooth_loss(self, rates: Array, weights: Array, sharpness: Array | float) -> Array:
        return base.loss_of_least(total(weights * rates, 1), largest(weights, 1) > 0, sharpness)
