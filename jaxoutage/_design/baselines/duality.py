"""The beams of uplink–downlink duality, with each error's covariance added to its link's.

In a virtual uplink, stream j sends the power λ_j, and each transmitter listens with the filters

    v_k ∝ (I + Σ_j λ_j E[H_jᴴ u_j u_jᴴ H_j])⁻¹ Ĥ_kᴴ u_k.

If λ is the least power that gives every stream its target SINR there, these filters are the
directions of least power in the downlink too: exactly so for a known channel.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import filters
from jaxoutage._design.baselines import precoders
from jaxoutage._design.problem import Problem, Solution, target_sinr
from jaxoutage._design.settings import Settings
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._numerics import linalg
from jaxoutage._numerics.lanes import abs2, largest, select, stored, total
from jaxoutage._numerics.smoothness import in_range

ITERATIONS = 30

# While the targets are not yet met, the uplink's powers grow by this factor in each iteration.
_GROWTH = 30.0


def search(problem: Problem, init: None, key: Array, settings: Settings) -> Solution:
    """Duality beams for the problem's rates.

    Without rates, they give all streams the same SINR at a total power of 1 for each stream.
    """
    channel = precoders.with_stand_ins(problem.channel)
    target = None if problem.rate is None else target_sinr(problem.rate)
    return iterate(channel, precoders.matched(channel), target, settings.rounds, 1e-6)


def iterate(
    channel: LaneChannel, start: LaneBeams, target: Array | None, iterations: int, tolerance: float
) -> Solution:
    """Alternate filter and power updates, until the powers' relative change is below `tolerance`.

    The receive beams stay those of `start`. `target` holds the SINRs, [K, d, B].
    """
    layout, noise = channel.layout, in_range(channel.noise)[:, None]
    wanted = filters.wanted_at_transmitters(channel, start.rx)
    gain = total(abs2(layout.by_user(wanted)), 2)
    is_sent = (gain > 0) & layout.live & (target is None or target > 0)
    # Beyond this the noise is lost in rounding, so that more power changes nothing.
    most = jnp.finfo(gain.dtype).eps ** -1.5 / in_range(gain)

    def balanced(powers: Array) -> Array:
        return powers * (sum(layout.streams) / in_range(total(total(powers * noise))))

    def update(beams: LaneBeams, powers: Array, _: Array) -> tuple[LaneBeams, Array, Array]:
        amplitudes = jnp.sqrt(in_range(powers))[:, :, None] * is_sent[:, :, None]
        root = filters.inverse_covariance_root(
            filters.reciprocal(channel, 1.0), start.rx * amplitudes
        )
        tx = filters.unit_or(beams.tx, layout.by_user(filters.times_square(root, wanted)))
        beams = beams._replace(tx=tx)
        coupling, signal = _uplink_gains(channel, beams)
        need = jnp.where(is_sent, (1 if target is None else target) / in_range(signal), 0)
        # The power that would meet each target if the others kept theirs.
        alone = need * (1 + total(total(coupling * powers[:, :, None, None])))
        if target is None:
            new = balanced(jnp.sqrt(in_range(alone * powers)) * is_sent)
        else:
            new = _least_powers(coupling, need)
            is_met = ((new > 0) | ~is_sent).all((0, 1))
            growth = _GROWTH * total(total(powers)) / in_range(total(total(alone + powers)))
            new = jnp.where(is_met, new, jnp.minimum((alone + powers) * growth, most))
        limit = max(tolerance, 100 * jnp.finfo(gain.dtype).eps)
        return beams, new, ~largest(largest(abs(new - powers) > limit * powers))

    def step(_: int, old: tuple[LaneBeams, Array, Array]) -> tuple[LaneBeams, Array, Array]:
        return lax.cond(old[2].all(), lambda: old, lambda: select(old[2], old, update(*old)))

    first = jnp.where(is_sent, (1 if target is None else 2 * target) / in_range(gain), 0)
    carry = (start, balanced(first) if target is None else first, jnp.zeros(gain.shape[-1], bool))
    beams, _, converged = lax.fori_loop(0, iterations, step, carry)
    return Solution(beams, converged)


def _uplink_gains(channel: LaneChannel, beams: LaneBeams) -> tuple[Array, Array]:
    """The virtual uplink's interference gains [K, d, K, d, B] and signal gains [K, d, B].

    The interference gains have the sending stream first, and the receiving filter second.
    """
    disturbance, signal = filters.mean_disturbance(channel, beams, own_error=True)
    by_filter = channel.layout.by_user(jnp.moveaxis(disturbance, (0, 1), (2, 3)))
    return stored(jnp.moveaxis(by_filter, (0, 1), (2, 3))), signal


def _least_powers(coupling: Array, need: Array) -> Array:
    """The λ with λ_k = need_k (1 + Σ_j λ_j coupling[j, k]). It is positive if feasible."""
    streams = need.shape[0] * need.shape[1]
    flat = need.reshape(streams, 1, -1)
    gains = flat * coupling.reshape(streams, streams, -1).swapaxes(0, 1)
    return stored(linalg.solve(jnp.eye(streams)[..., None] - gains, flat)).reshape(need.shape)
