"""Iterative interference alignment, after Gomadam, Cadambe and Jafar."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import filters
from jaxoutage._design.baselines import precoders
from jaxoutage._design.baselines.random_beams import random_beams
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._design.settings import Settings
from jaxoutage._model import padding
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.lanes import abs2, inner, update_where
from jaxoutage._optimize.spheres import normalize
from jaxoutage._outage.amplitudes import gains, leaked_share

ITERATIONS = 10_000

_ROUND = 25


def search(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """Aligned beams, rotated within their span so that each user's own streams do not mix."""
    found = subspaces(problem, init, key, settings)
    beams, channel = found.beams, precoders.with_stand_ins(problem.channel)
    wanted = filters.wanted_at_users(channel, beams.tx)
    effective = inner(beams.rx.conj()[:, :, None], wanted[:, None], -2)
    entries = (
        channel.layout.live[:, :, None] & padding.mask(channel.layout.streams)[:, None, :, None]
    )
    turn = precoders.singular_vectors(effective, entries, entries)
    sides = (inner(t[:, :, :, None], side[:, None], 2) for t, side in zip(turn, beams, strict=True))
    return found._replace(beams=LaneBeams(*sides))


def subspaces(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """Transmitters and receivers take turns to choose the subspace of least interference.

    A draw counts as converged if at most 1e-6 of the received power is leakage from other users.
    """
    channel = filters.without_errors(precoders.with_stand_ins(problem.channel))
    layout, lanes, iterations = channel.layout, channel.noise.shape[-1], settings.rounds
    if init is None:
        init = jax.tree.map(lambda x: jnp.repeat(x, lanes, -1), random_beams(layout, key, 1))
    others = ~np.any(layout.own, (1, 3))[:, :, None, None]
    tx_entries, rx_entries = layout.by_transmitter(layout.entries[0]), layout.entries[1]
    wanted = filters.serving_gain(channel).sum(0)
    goal = 1e3 * jnp.finfo(wanted.dtype).eps ** 1.25 * wanted

    def run(
        steps: Array, state: tuple[LaneBeams, Array], channel: LaneChannel
    ) -> tuple[LaneBeams, Array]:
        cross = channel._replace(estimate=channel.estimate * others, noise=0 * channel.noise)
        back = filters.reciprocal(cross, 0.0)

        def both_ends(_: int, old: LaneBeams) -> LaneBeams:
            sent = _quietest(filters.covariance(back, old.rx), tx_entries)
            rx = _quietest(filters.covariance(cross, sent), rx_entries)
            return LaneBeams(layout.by_user(sent), rx)

        beams = lax.fori_loop(0, steps, both_ends, state[0])
        # Progress is measured by the leaked power, which falls at every step. Its share of the
        # received power may rise, and would stop the iteration too early.
        return beams, abs2(gains(cross, beams)).sum((0, 1, 2, 3))

    def advance(carry: tuple) -> tuple:
        done, active, old = carry
        steps = jnp.minimum(iterations - done, _ROUND)
        new = update_where(active, partial(run, steps), old, channel, layout.lanes_within(8000))
        falling = new[1] < (1 - 1e-6) * old[1]
        return done + _ROUND, active & falling & (new[1] > goal), new

    leak = jnp.full_like(wanted, jnp.inf)
    carry = (0, leak > 0, (normalize(init), leak))
    beams, _ = lax.while_loop(lambda c: ((c[0] < iterations) & c[1]).any(), advance, carry)[2]
    return Solution(beams, leaked_share(channel, beams) <= 1e-6)


def require_layout(layout: Layout) -> None:
    if max(map(len, layout.cells)) > 1:
        raise ValueError(
            "interference_alignment does not apply where a transmitter serves several users, as "
            f"with serving={layout.serving}. Use zero_forcing, max_sinr or wmmse."
        )


def _quietest(covariance: Array, entries: np.ndarray) -> Array:
    """The eigenvectors of least power, on the antennas and streams that exist."""
    absent = ~entries[:, 0, :, None] * np.eye(entries.shape[2])[..., None]
    trace = filters.trace(covariance)[:, None, None]
    vectors = filters.eigenvectors(covariance + jnp.where(trace > 0, 2 * trace, 1) * absent)[1]
    return vectors[:, : entries.shape[1]] * entries
