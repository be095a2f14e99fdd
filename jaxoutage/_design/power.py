"""Power control as one more sphere.

A transmitter's beams and one slack entry, for the power it leaves unspent, together make a unit
vector. Full power and a stream switched off are then ordinary points, with no constraint to meet.
"""

import jax.numpy as jnp
from jax import Array

from jaxoutage._design.geometry import normalize
from jaxoutage._numerics.lanes import abs2, largest, total
from jaxoutage._outage.links import Links, Vectors, moments


def to_spheres(vectors: Vectors, budget: Array | None, least_slack: float = 0) -> Vectors:
    """Feasible beams as a point whose `tx` is [K, 1, d Nt + 1, B], or as they are with no budget.

    A slack of 0 has no slope, so a start needs some to be able to spend less.
    """
    if budget is None:
        return vectors
    flat = vectors.tx.reshape(len(budget), 1, -1, budget.shape[-1])
    flat /= jnp.sqrt(jnp.where(budget > 0, budget, 1))[:, None, None]
    slack = jnp.sqrt(jnp.maximum(1 - total(abs2(flat), 2), least_slack**2))
    return vectors._replace(tx=normalize(jnp.concatenate([flat, slack[:, :, None]], axis=2)))


def from_spheres(point: Vectors, budget: Array | None) -> Vectors:
    if budget is None:
        return point
    users, streams, _, lanes = point.rx.shape
    tx = point.tx[:, :, :-1] * jnp.sqrt(budget)[:, None, None]
    return point._replace(tx=tx.reshape(users, streams, -1, lanes))


def within_budget(vectors: Vectors, budget: Array | None, fill: Array | bool = False) -> Vectors:
    """Unit receive beams, and transmit beams at unit norm or scaled down to the budget.

    With `fill`, they are also scaled up to it.
    """
    if budget is None:
        return normalize(vectors)
    spent = total(total(abs2(vectors.tx), 2), 1)
    factor = jnp.where((spent > 0) & (fill | (spent > budget)), budget / spent, 1)
    return Vectors(vectors.tx * jnp.sqrt(factor)[:, None, None], normalize(vectors.rx))


def switch_off_faint(links: Links, vectors: Vectors, budget: Array) -> Vectors:
    """Zero the streams that have next to no power and next to no SINR: ascent only nears 0."""
    heard = moments(links, vectors)
    sinr = jnp.where(heard.signal > 0, heard.signal / (heard.mean + heard.noise), 0)
    faint = sinr < 1e-5 * jnp.minimum(largest(largest(sinr)), 1)
    faint &= total(abs2(vectors.tx), 2) < 1e-4 * budget[:, None]
    return vectors._replace(tx=jnp.where(faint[:, :, None], 0, vectors.tx))
