"""The `Design` of beams that somebody else has chosen, for sweeps and commands to compare."""

from typing import Any

from jaxoutage._design.objectives.outage import WorstOutage
from jaxoutage._design.objectives.rates import SumRate
from jaxoutage._design.public import solve
from jaxoutage._design.result import Design
from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel
from jaxoutage._model.layout import Layout
from jaxoutage.quadform._core import Method


def score_beams(channel: Channel, beams: Beams, eps: Any, rate: Any, method: Method) -> Design:
    """Their ε-outage rates, or their outages at `rate` if that is not None."""
    require_match(channel, beams)
    shape = (channel.users, beams.tx.shape[-1])
    given = {"eps": eps, "weights": 1} if rate is None else {"rate": rate}
    arguments = {name: pipeline.per_stream(name, value, *shape) for name, value in given.items()}
    layout = Layout.of(channel, shape[1:] * channel.users)
    objective = SumRate() if rate is None else WorstOutage()
    return solve.score(objective, method, channel, layout, beams, arguments)
