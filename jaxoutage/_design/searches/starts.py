"""Where the joint ascent starts, and whether more than one start is worth its cost."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import budgets, filters
from jaxoutage._design.baselines import duality, max_sinr, precoders
from jaxoutage._design.baselines.random_beams import random_beams
from jaxoutage._design.problem import Problem, target_sinr
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.lanes import abs2, largest, select, total
from jaxoutage._numerics.smoothness import in_range

# Three max-SINR iterations give a random start its nulls. More would make the starts alike.
_WARM_UP = 3
# The amplitude of a stream that is turned down, so that the others ignore it at first.
_FAINT = 0.1
_PATTERNS = 6
_DUALITY_ITERATIONS = 20
# Users that are hard to tell apart need deep nulls, and far more power than the noise suggests. So
# the first start for least power is zero forcing, and some others assume less noise than there is.
_ZERO_FORCING_NOISE = 1e-9
_NOISES = (1.0, 1.0, 1.0, 1e-2, 1.0, 1e-4, 1.0, 1e-6)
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
    unit = jnp.moveaxis(rows * lax.rsqrt(in_range(gain))[:, :, None], 1, 0)
    identity = np.eye(len(unit))[..., None, None]
    inverse = filters.solve_gram(unit, _LEAST_ERROR / 100, 0 * unit[:, None, :, 0] + identity)
    # What is left of each stream's gain once zero forcing has nulled the rest of its cell.
    apart = layout.by_user(gain / total(inverse.real * identity).swapaxes(0, 1))
    error = precoders.mean_error_gain(channel) * np.array(layout.tx_antennas)[:, None]
    error = jnp.maximum(layout.serving_links(error)[:, None], _LEAST_ERROR * layout.by_user(gain))
    most = _MOST_ERROR_WITH_POWER_CONTROL if has_power_control else _MOST_ERROR
    return ((error > most * apart) & layout.live).any((0, 1))


def for_rates(problem: Problem, key: Array, count: int, races: Array | None) -> LaneBeams:
    """Max-SINR beams, robust max-SINR beams and `count` random starts, along a new first axis.

    With a budget, all spend the whole of it before `_amplitudes` turns some streams down.
    """
    channel, budget = precoders.with_stand_ins(problem.channel), problem.budget
    if budget is not None:
        channel = budgets.split_equally(channel, budget)[0]
    return _by_max_sinr(channel, budget, key, np.ones(2 + count), races)


def for_least_power(problem: Problem, key: Array, count: int, races: Array | None) -> LaneBeams:
    """Zero forcing, the duality beams and `count` random starts, along a new first axis."""
    channel, targets = precoders.with_stand_ins(problem.channel), target_sinr(problem.rate)
    # On this channel, unit beams give each user about its target SNR, as in the dual uplink.
    scaled = filters.amplified(channel, 2 * largest(targets, 1) / filters.mean_gain(channel))
    scaled = scaled._replace(noise=jnp.ones_like(channel.noise))
    noises = np.append(_ZERO_FORCING_NOISE, np.resize(_NOISES, 2 + count)[1:])
    made = _by_max_sinr(scaled, None, key, noises, races)
    robust = LaneBeams(*(side[1] for side in made))
    dual = duality.iterate(channel, robust, targets, _DUALITY_ITERATIONS, 0.1).beams
    return made._replace(tx=jnp.concatenate([made.tx[:1], dual.tx[None], made.tx[2:]]))


def _by_max_sinr(
    channel: LaneChannel, budget: Array | None, key: Array, noises: np.ndarray, races: Array | None
) -> LaneBeams:
    """One start for each factor on the noise in `noises`.

    Start 0 ignores the errors and start 1 counts them. Both begin at the singular vectors, and the
    others at random beams, which are only placeholders if no draw is in `races`.
    """
    layout, top, count = channel.layout, precoders.svd(channel), len(noises)

    def iterate(number: Array, drawn: LaneBeams, amplitudes: Array, noise: Array) -> LaneBeams:
        believed = channel._replace(error=channel.error * (number > 0), noise=channel.noise * noise)
        iterations = jnp.where(number < 2, max_sinr.ITERATIONS, _WARM_UP)
        start = select(number < 2, top, drawn)
        beams = max_sinr.iterate(believed, start, iterations, amplitudes[..., None]).beams
        if budget is None:
            return beams
        beams = budgets.within_budget(layout, beams, budget, fill=True)
        return beams._replace(tx=beams.tx * amplitudes[..., None])

    def if_needed(job: tuple[Any, ...]) -> LaneBeams:
        if races is None:
            return iterate(*job)
        return lax.cond((job[0] < 2) | races.any(), iterate, lambda *_: top, *job)

    def draw() -> LaneBeams:
        # Every draw gets the same random starts, so none depends on its place in the batch.
        drawn = random_beams(layout, key, count)
        return LaneBeams(*(jnp.moveaxis(side, -1, 0)[..., None] for side in drawn))

    blank = LaneBeams(*(jnp.zeros((count, *side.shape[:-1], 1), side.dtype) for side in top))
    drawn = draw() if races is None else lax.cond(races.any(), draw, lambda: blank)
    jobs = (np.arange(count), drawn, _amplitudes(layout, count), jnp.asarray(noises, float))
    return lax.map(if_needed, jobs)


def _amplitudes(layout: Layout, starts: int) -> Array:
    """[starts, K, d, 1]. Every other random start turns some streams down, in rotation.

    The best beams often nearly give up on a stream, which an ascent from equal powers seldom does.
    """
    place = np.cumsum(layout.live).reshape(layout.live.shape) - 1
    period = min(sum(layout.streams), _PATTERNS)
    faint = [(n >= 2) & (n % 2 == 0) & (place % period == n // 2 % period) for n in range(starts)]
    return jnp.asarray(np.where(faint, _FAINT, 1), float)
