"""The least powers at which beams of fixed direction meet their targets, by Newton's method.

At powers p, let x_k(p) be stream k's target SINR divided by the SINR it has. The stream then needs
the power p_k x_k(p). That function is homogeneous of degree 1 in the powers and the noise together,
so linearising it gives the equation of classical power control,

    q = F q + b,    F ≥ 0, b ≥ 0,

where F holds the interference and b the noise. Each Newton step solves this for the new powers q,
which are measured relative to p. If it has no positive solution, the targets are out of reach, and
the Perron root of F says by what factor. S in a shape is the number of streams, K d.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import inner, largest, select, stored, total
from jaxoutage._numerics.linalg import solve
from jaxoutage._numerics.smoothness import in_range
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.moments import Moments

# Targets count as infeasible if they need over this many times the power needed against noise
# alone.
_REACH = {"float32": 1e6, "float64": 1e10}
_SQUARINGS = 14
# A stream with no signal misses its target by an infinite factor. This finite log factor is used in
# its place.
_HOPELESS = 100.0


class Allocation(NamedTuple):
    """The result of `allocate`. It has first derivatives only."""

    powers: Array  # [K, d, B]. If infeasible, all streams miss their targets by the same factor
    shortfall: Array  # [B]: the log of the factor by which they miss, or 0 if they are met
    converged: Array  # [B]


class Effort(NamedTuple):
    """Newton's method stops once every SINR is within `tolerance` of where it should be."""

    most_steps: int
    tolerance: float


class _Step(NamedTuple):
    allocation: Allocation
    slopes: Any  # of each stream's log x, in that stream's own inputs
    response: Array  # [S, S, B]: d log power / d log x
    shortfall_slopes: Array  # [S, B]: d shortfall / d log x


def allocate(
    sinr_of: Callable[[Amplitudes, Any, Array], Array],
    unit: Amplitudes,
    target: Array,
    eps: Any,
    guess: Array,
    effort: Effort,
) -> Allocation:
    """The least powers at which `sinr_of(amplitudes, eps, guess)` is `target`.

    Args:
        sinr_of: each stream's SINR, [K, d, B], from its own part of the arguments alone. Its last
            argument is an SINR to start searching from, or 0.
        unit: the amplitudes at unit powers.
        target: [K, d, B]. A stream whose target is 0 gets no power.
        eps: [K, d, B], or None if no derivative in it is wanted.
        guess: powers to start from, with 0 for unknown.
    """
    guess = lax.stop_gradient(guess)
    gain = lax.stop_gradient(Moments.of(unit).signal)
    hopeless = _HOPELESS * ((gain == 0) & (target > 0)).any((0, 1))
    target = jnp.where(gain == 0, 0, target)
    gram = jnp.broadcast_to(unit.gram, unit.scale.shape[:3] + unit.gram.shape[3:])
    inputs = (unit._replace(gram=gram), target, eps)
    fixed = lax.stop_gradient(inputs)
    powers = lax.stop_gradient(jnp.where(guess > 0, guess, in_range(target * unit.noise / gain)))

    def step(carry: tuple[Array, _Step]) -> tuple[Array, _Step]:
        number, old = carry
        is_near = (number > 0) | (guess > 0)
        sinrs = is_near * fixed[1] * jnp.exp(-old.allocation.shortfall)
        new = _newton(sinr_of, fixed, old.allocation.powers, sinrs, effort.tolerance)
        # The first step's slopes belong to the guess, which was made for other beams. Returning
        # them would mislead a quasi-Newton search, so there is always a second step.
        converged = new.allocation.converged & (number > 0)
        new = new._replace(allocation=new.allocation._replace(converged=converged))
        return number + 1, select(old.allocation.converged, old, new)

    def is_running(carry: tuple[Array, _Step]) -> Array:
        return ((carry[0] < effort.most_steps) & ~carry[1].allocation.converged).any()

    blank = jnp.zeros_like(_flat(powers))
    start = _Step(
        Allocation(jnp.where(fixed[1] > 0, powers, 0), blank[0], blank[0] > 0),
        jax.tree.map(jnp.zeros_like, fixed),
        blank[:, None] + blank,
        blank,
    )
    found, slopes, response, shortfall_slopes = lax.while_loop(
        is_running, step, (jnp.array(0), start)
    )[1]

    # Attach first derivatives without differentiating the loop: `drift` has the value 0 and the
    # derivatives of log x, built from the slopes of the last Newton step.
    moves = jax.tree.map(_move, slopes, inputs, fixed)
    drift = _flat(jax.tree.reduce(jnp.add, moves))
    growth = inner(response, drift[None], 1).reshape(target.shape)
    shortfall = found.shortfall + hopeless + total(shortfall_slopes * drift)
    return Allocation(found.powers * (1 + growth), shortfall, found.converged)


def _move(slope: Array, value: Array, at: Array) -> Array:
    return (slope * (value - at)).real.sum(range(2, value.ndim - 1))


def _newton(
    sinr_of: Callable[[Amplitudes, Any, Array], Array],
    inputs: Any,
    powers: Array,
    sinrs: Array,
    tolerance: float,
) -> _Step:
    layout, sent = inputs[0].layout, inputs[1] > 0
    # Dividing the powers and the noise by the total power changes no SINR, and avoids overflow.
    level = in_range(total(_flat(powers)))
    amplitudes = layout.by_transmitter(jnp.sqrt(powers / level))

    def log_need(inputs: Any, boost: Array) -> Array:
        unit, target, eps = inputs
        powered = unit.amplified(amplitudes * boost)._replace(noise=unit.noise / level)
        return jnp.where(
            sent, jnp.log(in_range(target)) - jnp.log(in_range(sinr_of(powered, eps, sinrs))), 0
        )

    need, pullback = jax.vjp(log_need, inputs, jnp.ones_like(inputs[0].mean.real))
    slopes, by_boost = pullback(jnp.ones_like(need))

    # `shares[k, j]` is d log(p_k x_k) / d log p_j, and `noise_share` is the same for the noise. By
    # homogeneity they sum to 1 for each stream k.
    counted, identity = _flat(sent), jnp.eye(sent[..., 0].size, dtype=bool)[..., None]
    shares = _flat(layout.by_user(jnp.moveaxis(_flat(by_boost), 0, 2))).swapaxes(0, 1) / 2
    shares = jnp.where(identity, 0, jnp.maximum(shares, 0))
    noise_share = in_range(_flat(slopes[0].noise * inputs[0].noise))
    # A stream's shares sum to 1, so what is left is its interference with itself through the
    # channel error. The true signal has none, so a remainder is rounding and is dropped. A
    # remainder above ½ means that the other shares underflowed, and is kept.
    rest = 1 - noise_share - total(shares, 1)
    shares += identity * jnp.where(rest > (layout.signal == "true") / 2, rest, 0)[:, None]
    need = jnp.minimum(_flat(need), np.log(jnp.finfo(need.dtype).max) / 4)
    factor = jnp.where(counted, jnp.exp(need) / (total(shares, 1) + noise_share), 0)
    coupling, floor = stored((factor[:, None] * shares, factor * noise_share))

    weights = _flat(powers) / level
    reach = _REACH[powers.dtype.name] * total(weights * floor)
    inverse = stored(solve(identity - coupling, identity + jnp.zeros_like(coupling)))
    ratio = stored(inner(inverse, floor[None], 1))
    reachable = ((ratio > 0) | ~counted).all(0) & (total(weights * ratio) <= reach)
    response = inverse * ratio / jnp.where(ratio > 0, ratio, 1)[:, None]

    def out_of_reach() -> tuple[Array, Array, Array]:
        # SINR balancing: at the largest total power allowed, all streams miss their targets by the
        # same factor, which is the Perron root of this matrix.
        balance = stored(coupling + floor[:, None] * (weights / in_range(reach)))
        shift = jnp.exp(jnp.maximum(total(need) / jnp.maximum(counted.sum(0), 1), 0))
        root, right, slopes = _perron(balance, shift)
        missed = jnp.maximum(jnp.log(root), jnp.finfo(root.dtype).eps)
        return select(reachable, met, (right * (reach / total(weights * right)), missed, slopes))

    met = (ratio, jnp.zeros_like(level), jnp.zeros_like(ratio))
    ratio, shortfall, shortfall_slopes = lax.cond(reachable.all(), lambda: met, out_of_reach)

    error = largest(jnp.where(counted, abs(need - shortfall), 0))
    # A shortfall only guides the search, so three digits of it are enough.
    converged = ~(error > jnp.where(reachable, tolerance, jnp.maximum(tolerance, 1e-3)))
    powers = jnp.where(sent, in_range(powers * ratio.reshape(powers.shape)), 0)
    response = jnp.where(reachable, response, 0)
    return _Step(Allocation(powers, shortfall, converged), slopes, response, shortfall_slopes)


def _perron(matrix: Array, shift: Array) -> tuple[Array, Array, Array]:
    """The Perron root and vector of [S, S, B], and d log root / d log (each row's scale).

    Repeated squaring finds them. Adding `shift`, of about the root's size, to the diagonal makes
    the root stand out from other eigenvalues of the same modulus.
    """

    def square(_: int, power: Array) -> Array:
        power *= 1 / largest(largest(power))
        return inner(power[:, :, None], power[None], 1)

    shifted = matrix + shift * np.eye(len(matrix), dtype=bool)[..., None]
    power = lax.fori_loop(0, _SQUARINGS, square, shifted)
    right, left = stored((total(power, 1), total(power, 0)))
    parts = left * inner(matrix, right[None], 1)
    return total(parts) / total(left * right), right, parts / total(parts)


def _flat(per_stream: Array) -> Array:
    return lax.collapse(per_stream, 0, 2)
