"""The compiled calls of a design: a search, a baseline's beams, and the score of given beams."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import budgets
from jaxoutage._design.algorithms import Algorithm
from jaxoutage._design.objectives.base import Objective
from jaxoutage._design.problem import Problem, Solution, Value
from jaxoutage._design.result import Design
from jaxoutage._design.searches import joint, starts
from jaxoutage._design.settings import Settings
from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match, stream_counts
from jaxoutage._model.channel import Channel, require_channel
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage._numerics.dispatch import Cost
from jaxoutage._numerics.lanes import device_width, map_blocks
from jaxoutage._optimize.descent import require_optimizer
from jaxoutage._optimize.spheres import normalize
from jaxoutage._outage.functions import draw_seconds

# Draws are designed in blocks of about this many channel entries, which bounds the memory.
_BLOCK_ENTRIES = 40_000
# The share of its usual time that the joint search takes when it has no race.
_EFFORT_WITHOUT_RACE = 1 / 16
# How many draws are looked at to tell whether a job in large cells will race.
_SAMPLE = 16


def checked_layout(channel: Channel, streams: int | Sequence[int], init: Beams | None) -> Layout:
    require_channel(channel)
    layout = Layout.of(channel, stream_counts(channel, streams))
    if init is not None:
        require_match(channel, init, "init")
        if init.tx.shape[-1] != max(layout.streams):
            raise ValueError(
                f"init has {init.tx.shape[-1]} streams for each user, but streams is {streams}. "
                f"Pass streams={init.tx.shape[-1]}, or beams to match."
            )
    return layout


def checked_budget(algorithm: Algorithm, layout: Layout, power_control: Any, power: Any) -> Any:
    """Each transmitter's budget [..., L or 1], or None for unit beams."""
    if power is None and not power_control:
        return None
    if "power_control" in algorithm.options and not power_control:
        raise ValueError("power is a budget for power control: also pass power_control=True.")
    budget = layout.streams_sent if power is None else power
    return pipeline.per_transmitter("budget", budget, len(layout.tx_antennas))


def checked_settings(
    objective: Objective,
    algorithm: Algorithm,
    starts: int | None = None,
    rounds: int | None = None,
    optimizer: Any = None,
) -> Settings:
    require_optimizer(optimizer)
    starts = None if starts is None else checks.as_count("starts", starts)
    rounds = algorithm.rounds if rounds is None else checks.as_count("rounds", rounds)
    checks.require_memory("rounds", rounds * (not algorithm.is_baseline), 1000)  # for the history
    return Settings(objective, rounds, starts, optimizer)


def run(
    algorithm: Algorithm,
    settings: Settings,
    channel: Channel,
    layout: Layout,
    arguments: dict[str, Any],
    init: Beams | None = None,
    key: Array | None = None,
    tolerance: float | None = None,
    progress: bool = True,
) -> Any:
    """Run an algorithm and return its `Design`. A baseline with no "eps" returns only `Beams`."""
    algorithm.require_layout(layout)
    # Each start keeps some dozens of beams, and is ranked against all the others.
    count, entries = settings.starts or 0, sum(side.size for side in layout.entries)
    checks.require_memory("starts", count, 1000 * entries + 9 * count)
    seconds = draw_seconds(layout, 1) * algorithm.cost_in_outages
    if algorithm.is_baseline:
        seconds *= settings.rounds / algorithm.rounds
    elif algorithm.search is joint.search and not count and starts.has_room(layout):
        share = _share_that_races(channel, layout, arguments.get("budget") is not None, seconds)
        seconds *= max(share, _EFFORT_WITHOUT_RACE)

    def search(channel: Channel, init: Beams | None, arguments: dict[str, Any]) -> Any:
        cost = Cost(seconds, algorithm.compile_seconds, _block(layout, count))
        options: dict[str, Any] = {
            "shared": {"key": _key_data(key), "tolerance": _checked_tolerance(tolerance)},
            "static": {"algorithm": algorithm, "settings": settings},
            "label": "Designing" if progress else None,
            "beams_name": "init",
        }
        return pipeline.run(_searched, channel, layout, init, arguments, cost, **options)

    if not algorithm.is_baseline:
        return search(channel, init, arguments)
    if "eps" not in arguments:
        return search(channel, init, arguments)[0]
    # All baselines share the program that scores their beams, which is the larger part.
    given = channel, init, {"budget": arguments.pop("budget")}
    beams, converged = search(*(lax.stop_gradient(given) if checks.is_traced(given) else given))
    found = score(settings.objective, channel, layout, beams, arguments, progress)
    converged = host.namespace(found, converged).logical_and(found.converged, converged)
    return dataclasses.replace(found, converged=host.broadcast(converged, found.batch_shape))


def score(
    objective: Objective,
    channel: Channel,
    layout: Layout,
    beams: Beams,
    arguments: dict[str, Any],
    progress: bool = True,
) -> Design:
    """The `Design` of given beams, whoever made them."""
    outages = 30 if objective.directions_given else 4  # finding the least powers takes several
    cost = Cost(draw_seconds(layout, 1) * outages, 6, _block(layout))
    fixed, label = {"objective": objective}, "Designing" if progress else None
    return pipeline.run(_scored, channel, layout, beams, arguments, cost, static=fixed, label=label)


def _searched(
    channel: LaneChannel,
    init: Any,
    key: Array,
    algorithm: Algorithm,
    settings: Settings,
    **given: Any,
) -> Design | tuple[Beams, Array]:
    """A search's `Design`. For a baseline, its beams and whether its iteration has converged."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key, impl="threefry2x32")

    def search(problem: Problem, init: LaneBeams | None) -> Solution:
        if problem.budget is None or "power_control" in algorithm.options:
            return algorithm.search(problem, init, key, settings)
        channel, amplitudes = budgets.split_equally(problem.channel, problem.budget)
        found = search(problem._replace(channel=channel, budget=None), init)
        return found._replace(beams=found.beams._replace(tx=found.beams.tx * amplitudes))

    given["tolerance"] = jnp.full_like(channel.noise[0], given["tolerance"])
    problem, width = _problem(channel, given), device_width(_block(channel.layout, settings.starts))
    if algorithm.is_baseline:
        found = map_blocks(search, problem, init, width=width)
        return found.beams.as_columns(), found.converged
    found = map_blocks(search, *lax.stop_gradient((problem, init)), width=width)
    return _reported(settings.objective, problem, found)


def _scored(channel: LaneChannel, beams: LaneBeams, objective: Objective, **given: Array) -> Design:
    def value_of(problem: Problem, beams: LaneBeams) -> Value:
        return objective.value(problem, beams, jnp.zeros(beams.tx[:, :, 0].shape))

    problem, unit = _problem(channel, given), normalize(beams)
    beams = unit if objective.directions_given else lax.stop_gradient(unit._replace(tx=beams.tx))
    width = device_width(_block(channel.layout))
    value = map_blocks(value_of, *lax.stop_gradient((problem, beams)), width=width)
    found = Solution(beams, jnp.ones_like(value.score, bool), value, value.score[None])
    return _reported(objective, problem, found)


def _problem(channel: LaneChannel, given: dict[str, Any]) -> Problem:
    live = {n: x * channel.layout.live for n, x in given.items() if n in ("rate", "weights")}
    return Problem(channel, **given | live)


def _reported(objective: Objective, problem: Problem, found: Any) -> Design:
    history = jnp.where(found.history == -jnp.inf, jnp.nan, found.history)
    return objective.report(problem, found._replace(history=history))


def _share_that_races(channel: Channel, layout: Layout, has_budget: bool, seconds: float) -> float:
    """The share of the first few draws that need a race. A short job is not worth asking."""
    draws = math.prod(channel.batch_shape)
    if draws * seconds < 1 or dispatch.must_run_whole(channel):
        return 0
    first = np.arange(min(draws, _SAMPLE))
    sample = channel[np.unravel_index(first, channel.batch_shape)] if draws > 1 else channel
    cost, static = Cost(draw_seconds(layout, 0), 1, 1), {"has_power_control": has_budget}
    return np.asarray(pipeline.run(_races, sample, layout, None, {}, cost, static=static)).mean()


def _races(channel: LaneChannel, _: None, has_power_control: bool) -> Any:
    return starts.needs_race(channel, has_power_control)


def _block(layout: Layout, count: int | None = None) -> int:
    """How many draws run at once, with `count` starts each."""
    return layout.lanes_within(_BLOCK_ENTRIES * joint.STARTS // max(count or 0, joint.STARTS))


def _key_data(key: Any) -> Any:
    """The key as plain numbers if possible, since making a typed key compiles a program."""
    if key is None:
        return np.zeros(2, np.uint32)
    key = checks.as_key(key)
    return jax.random.key_data(key) if jax.random.key_impl(key) == "threefry2x32" else key


def _checked_tolerance(tolerance: Any) -> Any:
    share = checks.as_number("tolerance", 1e-5 if tolerance is None else tolerance)
    checks.require_nonnegative("tolerance", share)
    return share
