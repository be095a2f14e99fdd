"""Rounds of improvement on many draws at once, spending time only where it can still pay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import take, update_where


class Standing(NamedTuple):
    """Where each lane is. Its score never falls."""

    score: Array
    stopped: Array
    state: Any

    @classmethod
    def unscored(cls, lanes: int, state: Any) -> "Standing":
        return cls(jnp.full(lanes, -jnp.inf, float), jnp.zeros(lanes, bool), state)


def race(
    advance: Callable[[Array, Standing, Any], Standing],
    standing: Standing,
    fixed: Any,
    *,
    survivors: list[int],
    rounds: int,
    width: int,
) -> tuple[Standing, Array]:
    """Call `advance(round, standing, fixed)` until the lanes stop or the rounds run out.

    The lanes are `survivors[0]` entrants for each draw, one entrant after another. Only the best
    `survivors[r]` of a draw's entrants take part in round r, and the last count holds from there.

    Returns each draw's winner, and the scores after each round, [rounds, entrants, draws].
    """
    entrants = survivors[0]

    def scores(standing: Standing) -> Array:
        return standing.score.reshape(entrants, -1)

    def running(number: Array, standing: Standing) -> Array:
        if entrants == 1:
            return ~standing.stopped
        mine, others = scores(standing), scores(standing)[:, None]
        earlier = np.tri(entrants, k=-1, dtype=bool).T[..., None]
        places = jnp.where(earlier, others >= mine, others > mine).sum(0).reshape(-1)
        return ~standing.stopped & (places < jnp.take(jnp.array(survivors), number, mode="clip"))

    def play(carry: tuple) -> tuple:
        number, active, old, history = carry
        new = update_where(active, lambda *lanes: advance(number, *lanes), old, fixed, width)
        history = history.at[number].set(scores(new))
        return number + 1, running(number + 1, new), new, history

    draws = scores(standing).shape[1]
    carry = (0, ~standing.stopped, standing, jnp.zeros((rounds, entrants, draws)))
    played, _, standing, history = lax.while_loop(
        lambda carry: (carry[0] < rounds) & carry[1].any(), play, carry
    )
    history = jnp.where(jnp.arange(rounds)[:, None, None] < played, history, scores(standing))
    if entrants > 1:
        standing = take(standing, scores(standing).argmax(0) * draws + jnp.arange(draws))
    return standing, history


def has_settled(old: Array, new: Array, tolerance: Array | float) -> Array:
    """Whether a score rose by no more than this share of itself."""
    return ~(new - old > tolerance * abs(new))
