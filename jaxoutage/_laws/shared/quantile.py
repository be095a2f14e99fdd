"""The quantiles of any law, by Newton's method on its log odds, kept safe by a bracket.

The first evaluation, at 0, finds the root's sign. The search is then for its size, in logarithms.
Where the cdf jumps past the level, the bracket closes on the jump.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._laws.shared.slopes import odds_and_slopes, scaled, with_own_partials
from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import select, stored
from jaxoutage.quadform._core import Level

_MOST_STEPS = 200
_LEAST_SAMPLES_BEYOND = 5


def from_log_odds(p: Level, law: Any) -> Array:
    """For a law with one flat batch axis."""
    x, is_jump = with_own_partials(_with_partials, p, law)
    # At an atom the quantile moves with the atom.
    atom, size = law._centre(lax.stop_gradient(jnp.where(is_jump, x, 0)))
    slack = jnp.finfo(x.dtype).eps ** 0.6 * jnp.where(x == 0, 0, size)
    return jnp.where(is_jump & (abs(atom - x) <= slack), atom, x)


def supported(p: Level, samples: float) -> Level:
    """The level, unless too few samples lie beyond it: then a `ValueError`, or NaN if traced."""
    is_too_far = p.log < math.log(_LEAST_SAMPLES_BEYOND / samples) - 1e-5
    if checks.is_traced(p):
        return p._replace(log=jnp.where(is_too_far, jnp.nan, p.log))
    if is_too_far.any():
        tail = math.exp(np.min(p.log))
        cure = f"at least {_LEAST_SAMPLES_BEYOND / tail:,.0f} samples" if tail else "an exact law"
        raise ValueError(
            f"p leaves a tail of {tail:.3g}, but {samples:,.0f} samples support none below "
            f"{_LEAST_SAMPLES_BEYOND / samples:.3g}. Use {cure}, or a mixture of exact laws."
        )
    return p


class _Search(NamedTuple):
    size: Array  # |x|, at which to evaluate next
    side: Array  # the sign of x
    low: Array  # the bracket of |x|
    high: Array
    last_size: Array
    last_slope: Array  # of the log odds, in log |x|
    last_move: Array  # in log |x|
    earlier_move: Array
    is_running: Array
    is_jump: Array


def _with_partials(slopes: bool, p: Level, law: Any) -> Any:
    limits, is_end = jnp.finfo(p.log.dtype), p.log == -jnp.inf
    sign = jnp.where(p.upper, -1, 1).astype(p.log.dtype)
    target = sign * (p.log - jnp.log1p(-jnp.exp(p.log)))
    centre, typical = law._centre(jnp.full_like(target, jnp.nan))
    typical = jnp.where((typical > 0) & (typical < jnp.inf), typical, 1)
    # Beyond these sizes the root counts as 0 or as infinite.
    least, most = typical * limits.eps**2, typical / limits.eps**2
    most = jnp.minimum(jnp.where(is_end, most, jnp.inf), limits.max / 4)

    def advance(now: _Search, odds: Array, by_x: Array, is_first: Array) -> _Search:
        is_above = jnp.where(target == -jnp.inf, odds > target, odds >= target)
        is_above = jnp.where(jnp.isnan(odds), p.upper, is_above)  # next to an end of the support
        side = jnp.where(is_first, jnp.where(is_above, -1, 1), now.side)
        is_beyond = is_above == (side > 0)
        low, high = select(is_beyond, (now.low, now.size), (now.size, now.high))
        excess, slope = side * (odds - target), by_x * now.size
        step = -excess / slope
        # The log odds are taken as linear in |x|ᵏ, with k from the last two slopes.
        power = jnp.log(slope / now.last_slope) / jnp.log(now.size / now.last_size)
        power = jnp.clip(jnp.where(jnp.isnan(power), p.upper == (side > 0), power), 1e-3, 1)
        move = jnp.where(power * step > -7 / 8, jnp.log1p(power * step) / power, 2 * step)
        size = now.size * jnp.exp(move)
        is_open, stride = (low == 0) | (high == jnp.inf), 2 * jnp.maximum(now.last_move, 1)
        is_sound = (size > low) & (size < high)
        is_sound &= abs(move) <= jnp.where(is_open, 4 * stride, now.earlier_move / 2)
        further = now.size * jnp.exp(jnp.where(is_beyond, -stride, stride))
        size = jnp.where(is_sound, size, jnp.where(is_open, further, low**0.5 * high**0.5))
        size = jnp.where(is_first, jnp.where(centre * side > 0, abs(centre), typical), size)
        floor = jnp.maximum(jnp.where(is_end | (side < 0), least, 0), 4 * limits.tiny)
        size = stored(jnp.clip(size, floor, most))

        is_close = abs(excess) <= limits.eps**0.65 * (1 + abs(target))
        is_close &= is_first | (abs(step) < 1e-3)
        is_root = (is_close | (abs(step) <= 4 * limits.eps)) & (by_x > 0) & ~is_end
        is_shut = (high <= low * (1 + 4 * limits.eps)) | (high <= floor) | (low >= most)
        jump = jnp.where(high <= floor, 0, jnp.where(low >= most, jnp.inf, high))
        size = jnp.where(is_root, now.size - excess / by_x, jnp.where(is_shut, jump, size))
        has_failed = jnp.isnan(target) | (jnp.isnan(odds) & (is_first | ~is_end))
        moves = jnp.where(is_first, 0, abs(jnp.log(size / now.size))), now.last_move
        moves = moves[0], jnp.where(is_open, jnp.inf, moves[1])
        goes_on, is_jump = ~(is_root | is_shut | has_failed), is_shut & ~is_root & ~has_failed
        size = jnp.where(has_failed, jnp.nan, size)
        return _Search(size, side, low, high, now.size, slope, *moves, goes_on, is_jump)

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, now, found = state
        odds, by_x, by_law = odds_and_slopes(now.side * now.size, law, slopes)
        if slopes:
            is_new = (now.is_running & jnp.isfinite(odds) & (by_x > 0)).astype(odds.dtype)
            new = scaled((-jnp.ones_like(odds), by_law), jnp.where(is_new > 0, -1 / by_x, 0))
            found = jax.tree.map(jnp.add, new, scaled(found, 1 - is_new))
        return steps + 1, select(now.is_running, advance(now, odds, by_x, steps == 0), now), found

    zero, no = jnp.zeros_like(target), jnp.zeros_like(is_end)
    begun = _Search(zero, zero + 1, zero, zero + jnp.inf, zero, zero, zero, zero, ~no, no)
    blank = jax.tree.map(lambda y: jnp.zeros(y.shape, jnp.result_type(y, zero)), (zero, law))
    _, last, found = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & state[1].is_running.any(),
        turn,
        (0, begun, blank if slopes else None),
    )
    x = jnp.where(last.is_running, jnp.nan, jnp.where(last.size == 0, 0, last.side * last.size))
    if not slopes:
        return (x, last.is_jump), None
    moves = jnp.isfinite(x) & ~(last.is_jump & (x == 0))
    by_target, by_law = scaled(found, moves.astype(x.dtype))
    by_level = jnp.where(moves & ~is_end, -by_target * sign / jnp.expm1(p.log), 0)
    return (x, last.is_jump), (Level(by_level, p.upper), by_law)
