"""Power budgets, and how a search on unit spheres keeps to them.

Divide a transmitter's beams by the square root of its budget, and append one slack entry for the
power that it leaves unspent. The result is a unit vector. Full power and a stream that is switched
off are then ordinary points of a sphere, with no constraint to meet.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.lanes import abs2, largest, total
from jaxoutage._optimize.spheres import normalize
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.moments import Moments


def spent(layout: Layout, powers: Array) -> Array:
    """Each transmitter's power [L, B], from each stream's [K, d, B]."""
    return total(layout.by_transmitter(powers), 1)


def to_spheres(
    layout: Layout, beams: LaneBeams, budget: Array | None, least_slack: float = 0
) -> LaneBeams:
    """Map beams within the budget to a point on the spheres, whose `tx` is [L, 1, n Nt + 1, B].

    With no budget the beams are returned unchanged. The slack entry is raised to `least_slack`,
    because its gradient is 0 at 0: a search that began at full power could never spend less.
    """
    if budget is None:
        return beams
    flat = lax.collapse(layout.by_transmitter(beams.tx), 1, 3)[:, None]
    flat /= jnp.sqrt(jnp.where(budget > 0, budget, 1))[:, None, None]
    slack = jnp.sqrt(jnp.maximum(1 - total(abs2(flat), 2), least_slack**2))
    return beams._replace(tx=normalize(jnp.concatenate([flat, slack[:, :, None]], axis=2)))


def from_spheres(layout: Layout, point: LaneBeams, budget: Array | None) -> LaneBeams:
    """The inverse of `to_spheres`."""
    if budget is not None:
        tx = by_transmitter(layout, point) * jnp.sqrt(budget)[:, None, None]
        point = point._replace(tx=layout.by_user(tx))
    return point.masked(layout)


def by_transmitter(layout: Layout, point: LaneBeams) -> Array:
    """A point's transmit beams without the slack entry, [L, n, Nt, B]."""
    tx = point.tx[:, :, :-1]
    return tx.reshape(len(tx), -1, max(layout.tx_antennas), tx.shape[-1])


def within_budget(
    layout: Layout, beams: LaneBeams, budget: Array | None, fill: bool = False
) -> LaneBeams:
    """Unit receive beams, and transmit beams at unit norm or scaled down to the budget.

    With `fill`, they are also scaled up to it.
    """
    if budget is None:
        return normalize(beams)
    power = spent(layout, total(abs2(beams.tx), 2))
    scaled = (power > 0) & (fill | (power > budget))
    factor = layout.of_serving(jnp.where(scaled, budget / jnp.where(scaled, power, 1), 1))
    return LaneBeams(beams.tx * jnp.sqrt(factor)[:, None, None], normalize(beams.rx))


def split_equally(channel: LaneChannel, budget: Array) -> tuple[LaneChannel, Array]:
    """Share each budget equally among its streams, and absorb that power into the channel.

    Returns the scaled channel, for beams of unit norm, and the amplitudes [K, 1, 1, B] by which to
    multiply those beams afterwards.
    """
    each = budget / np.maximum(channel.layout.streams_sent, 1)[:, None].astype(budget.dtype)
    amplitude = jnp.sqrt(each)
    scaled = channel._replace(
        estimate=channel.estimate * amplitude[:, None, None], error=channel.error * each
    )
    return scaled, channel.layout.of_serving(amplitude)[:, None, None]


def switch_off_faint(channel: LaneChannel, beams: LaneBeams, budget: Array) -> LaneBeams:
    """Zero the streams with almost no power and almost no SINR. An ascent only approaches 0."""
    moments = Moments.of(Amplitudes.of(channel, beams))
    sinr = jnp.where(moments.signal > 0, moments.signal / (moments.mean + moments.noise), 0)
    faint = sinr < 1e-5 * jnp.minimum(largest(largest(sinr)), 1)
    faint &= total(abs2(beams.tx), 2) < 1e-4 * channel.layout.of_serving(budget)[:, None]
    return beams._replace(tx=jnp.where(faint[:, :, None], 0, beams.tx))
