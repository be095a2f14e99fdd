"""The `Design` of beams that somebody else has chosen, for sweeps and commands to compare."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxoutage._design.algorithms import Algorithm
from jaxoutage._design.objectives.outage import WorstOutage
from jaxoutage._design.objectives.rates import SumRate
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._design.public import solve
from jaxoutage._design.result import Design
from jaxoutage._design.settings import Settings
from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._model.layout import Layout
from jaxoutage.quadform._core import Method


def score_beams(channel: Channel, beams: Beams, eps: Any, rate: Any, method: Method) -> Design:
    """Their ε-outage rates, or their outages at `rate` if that is not None."""
    require_match(channel, beams)
    shape = (channel.users, beams.tx.shape[-1])
    given = {"eps": eps, "weights": 1} if rate is None else {"rate": rate}
    arguments = {name: pipeline.per_stream(name, value, *shape) for name, value in given.items()}
    settings = Settings(SumRate() if rate is None else WorstOutage(), 1, method=method)
    layout = Layout.of(channel, shape[1:] * channel.users)
    algorithm = Algorithm(_unchanged, (), is_baseline=False)
    return solve.run(algorithm, settings, channel, layout, arguments, init=beams)


def _unchanged(problem: Problem, init: LaneBeams, key: Array, settings: Settings) -> Solution:
    return Solution(init, jnp.ones(init.tx.shape[-1], bool))
