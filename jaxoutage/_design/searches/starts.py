"""Where the joint ascent starts, and whether more than one start is worth its cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import budgets, filters
from jaxoutage._design.baselines import duality, max_sinr, precoders
from jaxoutage._design.baselines.random_beams import random_beams
from jaxoutage._design.objectives.base import Objective
from jaxoutage._design.problem import Problem
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import linalg
from jaxoutage._numerics.lanes import abs2, inner, repeat, select, total
from jaxoutage._numerics.smoothness import in_range

# Three max-SINR iterations give a random start its nulls. More would make the starts alike.
_WARM_UP = 3
# The amplitude of a stream that is turned down, so that the others ignore it at first.
_FAINT = 0.1
_PATTERNS = 6
_DUALITY_ITERATIONS = 20
_MANY_ANTENNAS = 32
# Random starts are worth trying once a stream's error power exceeds this fraction of its gain after
# zero forcing. The threshold is lower under power control, which may switch users off.
_MOST_ERROR, _MOST_ERROR_WITH_POWER_CONTROL = 0.5, 0.18
# An error counts as at least this share of the gain, so that nearly parallel users always race.
_LEAST_ERROR = 0.005


def has_room(layout: Layout) -> bool:
    """Whether every transmitter has many antennas, and far more of them than streams to send."""
    sending = [
        (n, sent) for n, sent in zip(layout.tx_antennas, layout.streams_sent, strict=True) if sent
    ]
    return all(n >= max(_MANY_ANTENNAS, 1.5 * sent, sum(layout.streams) / 4) for n, sent in sending)


def needs_race(channel: LaneChannel, has_power_control: bool) -> Array | None:
    """The draws [B] that need more than the structured starts. None is all of them.

    A large cell has, in effect, one optimum if every stream's estimate stands well apart from the
    others in its cell, as measured against its error. Otherwise the best beams may give up on some
    users, and each choice of those is a local optimum. Small or overloaded cells have several too.
    """
    layout = channel.layout
    if not has_room(layout):
        return None
    rows = filters.wanted_at_transmitters(channel, precoders.matched(channel).rx)
    gain = total(abs2(rows), 2)  # [L, n, B]
    unit = jnp.moveaxis(rows * lax.rsqrt(in_range(gain))[:, :, None], 0, 2)
    identity = np.eye(len(unit))[..., None, None]
    gram = jnp.where(identity, 1 + _LEAST_ERROR / 100, inner(unit[:, None], unit.conj()[None], 2))
    inverse = linalg.solve(gram, jnp.broadcast_to(identity, gram.shape).astype(gram.dtype))
    # What is left of each stream's gain once zero forcing has nulled the rest of its cell.
    apart = layout.by_user(gain / total(inverse.real * identity).swapaxes(0, 1))
    error = precoders.mean_error_gain(channel) * np.array(layout.tx_antennas)[:, None]
    error = jnp.maximum(layout.serving_links(error)[:, None], _LEAST_ERROR * layout.by_user(gain))
    most = _MOST_ERROR_WITH_POWER_CONTROL if has_power_control else _MOST_ERROR
    return ((error > most * apart) & layout.live).any((0, 1))


def make(
    problem: Problem, objective: Objective, key: Array, count: int, races: Array | None
) -> list[LaneBeams]:
    """Max-SINR beams, robust max-SINR beams and `count` random starts.

    All are scaled to the full budget, and then `_amplitudes` turns some random starts' streams
    down. If there are SINR targets, the duality beams take the place of the robust ones. The random
    starts are placeholders if no draw is in `races`.
    """
    budget, layout = problem.budget, problem.channel.layout
    known = problem._replace(channel=precoders.with_stand_ins(problem.channel))
    channel = objective.start_channel(known)
    if budget is not None:
        channel = budgets.split_equally(channel, budget)[0]
    top = precoders.svd(channel)

    # Starts are made in turns, so that one compiled loop serves them all. A small channel takes two
    # in each turn, side by side in the lanes, so both long max-SINR iterations run at once.
    together, draws = 1 if has_room(layout) else 2, top.tx.shape[-1]
    padded = -(-(2 + count) // together) * together
    channel, top, budget = repeat((channel, top, budget), together)

    def draw() -> LaneBeams:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), random_beams(layout, key, padded))

    def iterate(*turn: Any) -> LaneBeams:
        # Every draw gets the same random starts, so none depends on its place in the batch.
        number, drawn, amplitudes, noise = jax.tree.map(
            lambda x: jnp.repeat(jnp.moveaxis(x, 0, -1), draws, -1), turn
        )
        start = select(number < 2, top, drawn)
        believed = channel._replace(error=channel.error * (number > 0), noise=channel.noise * noise)
        iterations = jnp.where(number[0] < 2, max_sinr.ITERATIONS, _WARM_UP)
        beams = max_sinr.iterate(believed, start, iterations, amplitudes).beams
        if budget is None:
            return beams
        beams = budgets.within_budget(layout, beams, budget, fill=True)
        return beams._replace(tx=beams.tx * amplitudes)

    def if_needed(turn: tuple[Any, ...]) -> LaneBeams:
        if races is None:
            return iterate(*turn)
        return lax.cond((turn[0][0] < 2) | races.any(), iterate, lambda *_: top, *turn)

    numbers = np.arange(padded, dtype=np.uint32)
    noises = jnp.array([objective.start_noise(number) for number in range(padded)], float)
    blank = jax.tree.map(lambda x: jnp.zeros((padded, *x.shape[:-1]), x.dtype), top)
    drawn = draw() if races is None else lax.cond(races.any(), draw, lambda: blank)
    jobs = (numbers, drawn, _amplitudes(layout, padded), noises)
    made = lax.map(if_needed, jax.tree.map(lambda x: x.reshape(-1, together, *x.shape[1:]), jobs))
    places = (divmod(number, together) for number in range(2 + count))
    starts = [
        LaneBeams(*(side[turn, ..., place * draws : (place + 1) * draws] for side in made))
        for turn, place in places
    ]
    targets = objective.sinr_targets(problem)
    if targets is not None:
        starts[1] = duality.iterate(
            known.channel, starts[1], targets, _DUALITY_ITERATIONS, 0.1
        ).beams
    return starts


def _amplitudes(layout: Layout, starts: int) -> Array:
    """[starts, K, d, 1]. Every other random start turns some streams down, in rotation.

    The best beams often nearly give up on a stream, which an ascent from equal powers seldom does.
    """
    place = np.cumsum(layout.live).reshape(layout.live.shape) - 1
    period = min(sum(layout.streams), _PATTERNS)
    faint = [(n >= 2) & (n % 2 == 0) & (place % period == n // 2 % period) for n in range(starts)]
    return jnp.asarray(np.where(faint, _FAINT, 1), float)
