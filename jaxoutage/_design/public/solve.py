"""One compiled call from checked arguments to beams or a `Design`, for every algorithm."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import budgets
from jaxoutage._design.algorithms import Algorithm
from jaxoutage._design.objectives.base import Objective
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._design.result import Design
from jaxoutage._design.searches import joint
from jaxoutage._design.searches.starts import has_room
from jaxoutage._design.settings import Settings
from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match, stream_counts
from jaxoutage._model.channel import Channel, require_channel
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import checks
from jaxoutage._numerics.dispatch import Cost
from jaxoutage._numerics.lanes import device_width, map_blocks
from jaxoutage._optimize.descent import require_optimizer
from jaxoutage._outage.functions import draw_seconds
from jaxoutage.quadform._core import Method

# Draws are designed in blocks of about this many channel entries, which bounds the memory.
_BLOCK_ENTRIES = 40_000
# The share of its usual time that the joint search takes when it has no race.
_EFFORT_WITHOUT_RACE = 1 / 16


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
    method: Method,
    starts: int | None = None,
    rounds: int | None = None,
    optimizer: Any = None,
) -> Settings:
    require_optimizer(optimizer)
    starts = None if starts is None else checks.as_count("starts", starts)
    rounds = algorithm.rounds if rounds is None else checks.as_count("rounds", rounds)
    return Settings(objective, rounds, starts, method, optimizer)


def run(
    algorithm: Algorithm,
    settings: Settings,
    channel: Channel,
    layout: Layout,
    arguments: dict[str, Any],
    *,
    init: Beams | None = None,
    key: Array | None = None,
    tolerance: float | None = None,
    progress: bool = True,
) -> Any:
    """Run an algorithm and return its `Design`. A baseline with no "eps" returns only `Beams`."""
    algorithm.require_layout(layout)
    judged = "eps" in arguments or not algorithm.is_baseline
    effort = settings.rounds / algorithm.rounds if algorithm.is_baseline else 1
    if algorithm.search is joint.search and settings.starts is None and has_room(layout):
        effort = _EFFORT_WITHOUT_RACE
    cost = Cost(
        draw_seconds(layout, 1) * (algorithm.cost_in_outages * effort + 3 * judged),
        algorithm.compile_seconds + 4 * judged,
        _block(layout, settings),
    )
    return pipeline.run(
        _design if judged else _beams,
        channel,
        layout,
        init,
        arguments,
        cost,
        shared={"key": _key_data(key), "tolerance": _checked_tolerance(tolerance)},
        static={"algorithm": algorithm, "settings": settings},
        label="Designing" if progress else None,
        beams_name="init",
    )


def _design(
    channel: LaneChannel,
    init: LaneBeams | None,
    key: Array,
    tolerance: Array,
    algorithm: Algorithm,
    settings: Settings,
    **arguments: Array,
) -> Design:
    for name in ("rate", "weights"):
        if name in arguments:
            arguments[name] *= channel.layout.live
    problem = Problem(channel, tolerance=jnp.full_like(channel.noise[0], tolerance), **arguments)

    def scored(problem: Problem, init: LaneBeams | None) -> Solution:
        found = _search(algorithm, settings, key, problem, init)
        if found.value is not None:
            return found
        guess = jnp.zeros(found.beams.tx[:, :, 0].shape)
        value = settings.objective.value(problem, found.beams, settings.method, guess)
        return found._replace(value=value, history=value.score[None])

    width = device_width(_block(channel.layout, settings))
    found = map_blocks(scored, *lax.stop_gradient((problem, init)), width=width)
    found = found._replace(history=jnp.where(found.history == -jnp.inf, jnp.nan, found.history))
    if init is not None and algorithm.search is keep_beams:
        found = found._replace(beams=keep_beams(problem, init, key, settings).beams)
    return settings.objective.report(problem, found, settings.method)


def _beams(
    channel: LaneChannel,
    init: LaneBeams | None,
    key: Array,
    tolerance: Array,
    algorithm: Algorithm,
    settings: Settings,
    **arguments: Array,
) -> Beams:
    search = partial(_search, algorithm, settings, key)
    width = device_width(_block(channel.layout, settings))
    return map_blocks(search, Problem(channel, **arguments), init, width=width).beams.as_columns()


def keep_beams(problem: Problem, init: LaneBeams, key: Array, settings: Settings) -> Solution:
    """The search for given directions: it only normalises them, and keeps their derivatives."""
    beams = budgets.within_budget(problem.channel.layout, init, None)
    return Solution(beams, jnp.ones(init.tx.shape[-1], bool))


def _search(
    algorithm: Algorithm, settings: Settings, key: Array, problem: Problem, init: LaneBeams | None
) -> Solution:
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
    if problem.budget is None or "power_control" in algorithm.options:
        return algorithm.search(problem, init, key, settings)
    channel, amplitudes = budgets.split_equally(problem.channel, problem.budget)
    found = algorithm.search(problem._replace(channel=channel, budget=None), init, key, settings)
    return found._replace(beams=found.beams._replace(tx=found.beams.tx * amplitudes))


def _block(layout: Layout, settings: Settings) -> int:
    return layout.lanes_within(
        _BLOCK_ENTRIES * joint.STARTS // max(settings.starts or 0, joint.STARTS)
    )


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
