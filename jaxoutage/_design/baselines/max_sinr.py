"""Max-SINR beams, after Gomadam, Cadambe and Jafar."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import filters
from jaxoutage._design.baselines import precoders
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._design.settings import Settings
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._numerics.lanes import largest
from jaxoutage._optimize.spheres import normalize

ITERATIONS = 100


def plain(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """Max-SINR beams that treat the estimates as exact."""
    channel = filters.without_errors(precoders.with_stand_ins(problem.channel))
    return _from_start(channel, init, settings.rounds)


def robust(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """Max-SINR beams that count the errors' mean power as noise."""
    return _from_start(precoders.with_stand_ins(problem.channel), init, settings.rounds)


def iterate(
    channel: LaneChannel, start: LaneBeams, iterations: int | Array, amplitudes: Array | float = 1
) -> Solution:
    """Transmitters and receivers take turns to choose the filters of highest mean SINR.

    The transmitters do so over the reciprocal links. Each iteration ends with the receive filters,
    which are computed for transmit beams scaled by `amplitudes`.
    """
    channel, layout = _with_equal_noise(channel), channel.layout
    back = filters.reciprocal(channel, channel.noise[0])
    # Receivers with one antenna have no beam to choose. So the first iteration is final, and the
    # amplitudes must enter through the transmitters' step.
    fixed_receivers = max(layout.rx_antennas) == 1

    def both_ends(_: int, carry: tuple[LaneBeams, Array]) -> tuple[LaneBeams, Array]:
        old = carry[0]
        rx = old.rx * amplitudes if fixed_receivers else old.rx
        sent = filters.mmse(
            filters.covariance(back, rx), filters.wanted_at_transmitters(channel, rx)
        )
        tx = filters.unit_or(old.tx, layout.by_user(sent))
        listen = filters.wanted_at_users if fixed_receivers else filters.receive_filters
        rx = filters.unit_or(old.rx, listen(channel, tx * amplitudes))
        return LaneBeams(tx, rx), tx if fixed_receivers else old.tx

    if fixed_receivers:
        beams, before = both_ends(0, (start, start.tx))
    else:
        beams, before = lax.fori_loop(0, iterations, both_ends, (start, start.tx))
    return Solution(beams, filters.is_still(before, beams.tx))


def _from_start(channel: LaneChannel, init: LaneBeams | None, iterations: int) -> Solution:
    return iterate(channel, precoders.svd(channel) if init is None else normalize(init), iterations)


def _with_equal_noise(channel: LaneChannel) -> LaneChannel:
    """Scale what each receiver hears so that all have the least noise power. No SINR changes.

    The reciprocal links can then use that same noise power at the transmitters.
    """
    least = -largest(-channel.noise)
    gain = jnp.where(least > 0, least / jnp.where(least > 0, channel.noise, 1), 1)
    return filters.amplified(channel, gain)
