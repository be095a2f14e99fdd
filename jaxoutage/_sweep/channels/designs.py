"""The `Design` of a built-in algorithm in a comparison, and the exact score of any given beams."""

import dataclasses
from typing import Any

import numpy as np

from jaxoutage._design.public.baseline_beams import duality_beams
from jaxoutage._design.public.least_power import allocate_power, minimize_power
from jaxoutage._design.public.rate_and_outage import design_beams, score_beams
from jaxoutage._design.result import Design, meets
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import checks, host
from jaxoutage._numerics.lanes import abs2
from jaxoutage._sweep.channels.competitors import Competitor, arguments_for
from jaxoutage._sweep.channels.options import Options, Targets
from jaxoutage.quadform._core import Method

# A user's beams may exceed a budget or a cap by this share, which allows for a solver's tolerance.
SLACK = 1e-4


def built_in(
    competitor: Competitor, channel: Channel, options: Options, targets: Targets
) -> Design:
    """A built-in algorithm's design, for the most rate or, with a target rate, the least power."""
    arguments = arguments_for(competitor, options, targets)
    if competitor.chooses_powers:
        return minimize_power(channel, eps=targets.eps, **arguments)
    if "rate" in arguments:
        beams = duality_beams(channel, targets.rate, options.streams)
        return judged(channel, beams, True, options, targets, allocate=True)
    found = design_beams(channel, targets.eps, algorithm=str(competitor.algorithm), **arguments)
    if targets.rate is None:
        return found
    return judged(channel, found.beams, found.converged, options, targets, allocate=True)


def judged(
    channel: Channel,
    beams: Beams,
    converged: Any,
    options: Options,
    targets: Targets,
    allocate: bool = False,
) -> Design:
    """Score beams exactly, whoever made them.

    Without a target rate, the score is their ε-outage rates. With one, it is their outages at that
    rate, and whether those meet ε within the caps. With `allocate` too, only the beams' directions
    count, and they are given the least power that meets ε.
    """
    how: dict[str, Any] = {"method": options.method, "terms": options.terms}
    if allocate:
        found = allocate_power(
            channel, beams, targets.rate, targets.eps, power=targets.power, **how
        )
        return dataclasses.replace(found, converged=found.converged & converged)

    found = score_beams(channel, beams, targets.eps, targets.rate, Method.checked(*how.values()))
    xp = host.namespace(found, targets)
    feasible, outage, power = map(xp.asarray, (found.feasible, found.outage, found.power))
    if targets.rate is not None:
        is_met = meets(outage, targets.eps).all((-2, -1))
        if targets.power is not None:
            is_met &= (power <= targets.power * (1 + SLACK)).all(-1)
        power, feasible = (
            xp.where((feasible & ~is_met)[..., None], np.inf, power),
            feasible & is_met,
        )
    fields = {"power": power, "total_power": power.sum(-1), "feasible": feasible}
    history = xp.asarray(found.sum_rate)[..., None]
    return dataclasses.replace(
        found, beams=beams, converged=feasible & converged, history=history, **fields
    )


def stream_power(beams: Beams) -> Any:
    """Each stream's transmit power, [..., K, d]."""
    return abs2(host.namespace(beams).asarray(beams.tx)).sum(-2)


def by_transmitter(channel: Channel, per_stream: Any) -> Any:
    """Sum values [..., K, d] over the streams that each transmitter sends, to give [..., L]."""
    serves = np.array(channel.serving)[:, None] == np.arange(channel.transmitters)
    return (per_stream.sum(-1)[..., None] * serves).sum(-2)


def default_budget(channel: Channel, options: Options) -> np.ndarray:
    """Each transmitter's budget [L] if none is given, which is 1 for each stream that it sends."""
    return np.array(Layout.of(channel, options.streams).streams_sent, checks.real_dtype())
