"""Rounds of improvement on many draws at once, in which weak and finished searches drop out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import take, update_where


class Entrants(NamedTuple):
    """The searches in a race, one to a lane."""

    score: Array
    stopped: Array
    state: Any

    @classmethod
    def unscored(cls, lanes: int, state: Any) -> "Entrants":
        return cls(jnp.full(lanes, -jnp.inf, float), jnp.zeros(lanes, bool), state)


def race(
    advance: Callable[[Array, Entrants, Any], Entrants],
    entrants: Entrants,
    fixed: Any,
    *,
    survivors: list[int],
    rounds: int,
    width: int,
) -> tuple[Entrants, Array]:
    """Call `advance(round, entrants, fixed)` until all have stopped or the rounds run out.

    Each draw has `survivors[0]` entrants. The lanes hold the first entrant of every draw, then the
    second, and so on, while `fixed` has one lane for each draw. Only a draw's best `survivors[r]`
    entrants take part in round r, and the last count holds for all later rounds.

    Returns each draw's winner, and the scores after each round, [rounds, entrants, draws].
    """
    count = survivors[0]

    def scores(entrants: Entrants) -> Array:
        return entrants.score.reshape(count, -1)

    def running(number: Array, entrants: Entrants) -> Array:
        if count == 1:
            return ~entrants.stopped
        mine, others = scores(entrants), scores(entrants)[:, None]
        earlier = np.tri(count, k=-1, dtype=bool).T[..., None]
        places = jnp.where(earlier, others >= mine, others > mine).sum(0).reshape(-1)
        return ~entrants.stopped & (places < jnp.take(jnp.array(survivors), number, mode="clip"))

    def play(carry: tuple) -> tuple:
        number, active, old, history = carry

        def step(some: Entrants, their_draws: Array) -> Entrants:
            return advance(number, some, take(fixed, their_draws))

        new = update_where(active, step, old, np.tile(np.arange(draws), count), width)
        history = lax.dynamic_update_index_in_dim(history, scores(new), number, 0)
        return number + 1, running(number + 1, new), new, history

    draws = scores(entrants).shape[1]
    carry = (0, ~entrants.stopped, entrants, jnp.zeros((rounds, count, draws)))
    played, _, entrants, history = lax.while_loop(
        lambda carry: ((carry[0] < rounds) & carry[1]).any(), play, carry
    )
    history = jnp.where(jnp.arange(rounds)[:, None, None] < played, history, scores(entrants))
    if count > 1:
        entrants = take(entrants, scores(entrants).argmax(0) * draws + jnp.arange(draws))
    return entrants, history
