"""The quadratic program of one step, by the dual active-set method of Goldfarb and Idnani.

    minimise gᵀd + ½ dᵀH⁻¹d    subject to distances + rows d ≥ 0 (or = 0), and lower ≤ d ≤ upper.

It starts from the free minimum −H g, and brings in one violated constraint after another. Each
change is an update of rank one, so nothing is ever factorised. A row's multiplier may not pass
`most`, which leaves a step even where the constraints contradict each other.

Constraints are numbered as the rows, then the lower bounds, then the upper bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._minimize.sqp.flags import stored_flags

# The most bounds that one step can take in. Its memory grows with this times the variables.
MOST_BOUNDS = 128


class Subproblem(NamedTuple):
    times: Callable[[Array], Array]  # H times a vector
    rows: Array  # [m, n], of length 1 at most
    images: Array  # [m, n]: H times each row
    distances: Array  # [m]
    rounding: Array  # [m]: how far each distance may be off
    is_equality: np.ndarray  # [m]
    most: Array
    room: tuple[Array, Array] | None  # lower and upper
    slots: int  # the most constraints that can be active
    was_active: Array  # of every constraint, in the last step. These are tried first


class WorkingSet(NamedTuple):
    """The constraints that hold with equality, each in a slot. An empty slot is all zeros."""

    normals: Array  # [slots, n]: N
    duals: Array  # [slots, n]: (N H Nᵀ)⁻¹ N H, whose row i changes constraint i alone

    def tangent(self, move: Array) -> Array:
        """The part of a move that leaves these constraints as they are."""
        return move - combine(dots(self.normals, move), self.duals)

    def unbalanced(self, gradient: Array) -> Array:
        """The part of a gradient that no multipliers of these constraints can cancel."""
        return gradient - combine(dots(self.duals, gradient), self.normals)


class Solution(NamedTuple):
    move: Array
    multipliers: Array  # of every constraint
    is_active: Array  # likewise
    working: WorkingSet


class _State(NamedTuple):
    move: Array
    multipliers: Array
    working: WorkingSet
    inverse: Array  # [slots, slots]: (N H Nᵀ)⁻¹
    members: Array  # [slots]: each one's constraint, or −1
    places: Array  # each constraint's slot, or _OUTSIDE, or _IMPLIED
    entering: Array  # the constraint that is being brought in, or −1 at the end
    turn: Array


_OUTSIDE, _IMPLIED = -1, -2


def dots(rows: Array, vector: Array) -> Array:
    return (rows * vector).sum(-1)


def combine(weights: Array, rows: Array) -> Array:
    return (weights[:, None] * rows).sum(0)


def _place_of(value: Array | int, array: Array) -> Array:
    """The last index that holds `value`. On a CPU this is much faster than `argmax`."""
    return jnp.where(array == value, np.arange(len(array)), 0).max()


def solve_qp(qp: Subproblem, free_move: Array, axes: tuple[str, ...]) -> Solution:
    """`free_move` is −H g. `axes` names the `vmap`s around this call."""
    (rows, size), count = qp.rows.shape, len(qp.was_active)
    slots, eps = qp.slots, jnp.finfo(free_move.dtype).eps
    numbers, empty = np.arange(count), jnp.zeros((slots, size))
    if not count:
        return Solution(free_move, jnp.zeros(0), qp.was_active, WorkingSet(empty, empty))
    top = jnp.where(numbers < rows, qp.most, jnp.inf)
    bottom = jnp.where(np.pad(qp.is_equality, (0, count - rows)), -qp.most, 0)
    rounding = jnp.pad(qp.rounding, (0, count - rows))

    def slacks(move: Array) -> Array:
        of_bounds = () if qp.room is None else (move - qp.room[0], qp.room[1] - move)
        return jnp.concatenate([qp.distances + dots(qp.rows, move), *of_bounds])

    def normal(index: Array) -> tuple[Array, Array]:
        row = image = jnp.zeros(size)
        if rows:
            row, image = (jnp.where(index < rows, x[index % rows], 0) for x in (qp.rows, qp.images))
        if qp.room is None:
            return row, image
        place = index - rows - np.arange(size)
        axis = (place == 0).astype(float) - (place == size)
        return row + axis, image + qp.times(axis)

    def worst(state: _State) -> Array:
        """The constraint whose multiplier most needs to change, or −1."""
        slack = slacks(state.move)
        may_change = jnp.where(slack < 0, state.multipliers < top, state.multipliers > bottom)
        may_change &= (state.places == _OUTSIDE) & (abs(slack) > 8 * eps * abs(state.move).max())
        if MOST_BOUNDS <= slots < size:
            may_change &= (numbers < rows) | ((state.members >= rows).sum() < MOST_BOUNDS)
        urgency = jnp.where(may_change, abs(slack) * jnp.where(qp.was_active, 1e6, 1), 0)
        return jnp.where(urgency.max() > 0, _place_of(urgency.max(), urgency), -1)

    def turn(old: _State) -> _State:
        all_slacks, index = slacks(old.move), old.entering
        is_it, working = numbers == index, old.working
        slack, (row, image) = all_slacks[index], normal(index)
        sign = jnp.where(slack < 0, 1.0, -1.0)

        # Each projection is done twice, since the first loses digits if the rows are near parallel.
        shares = dots(working.duals, row)
        shares += dots(working.duals, row - combine(shares, working.normals))
        rest, direction = row - combine(shares, working.normals), working.tangent(image)
        direction = working.tangent(direction)
        pivot, spread = (rest * direction).sum(), 1 + abs(shares).sum() + abs(working.duals).max()
        is_new = (abs(rest).max() > 100 * eps * spread) & (pivot > 0) & (old.members < 0).any()

        # The multiplier grows until its constraint holds, or some multiplier reaches a limit.
        rates = sign * jnp.where(old.places >= 0, -shares[old.places], is_it)
        room = (jnp.where(rates > 0, top, bottom) - old.multipliers) / rates
        room = jnp.where(abs(rates) > 100 * eps * spread * ~is_it, room, jnp.inf)
        blocking, needed = (
            _place_of(room.min(), room),
            jnp.where(is_new, abs(slack) / pivot, jnp.inf),
        )
        length = jnp.minimum(needed, room.min())
        # A repeat of other constraints may seem violated through rounding alone.
        conflict = slack - jnp.where(old.members >= 0, shares * all_slacks[old.members], 0).sum()
        is_implied = (~is_new & (-sign * conflict <= spread * rounding[index])) | ~(
            length < jnp.inf
        )
        goes = (index >= 0) & ~is_implied
        length = jnp.where(goes, length, 0)
        adds = goes & (needed <= length)
        is_blocked = goes & ~adds & (numbers == blocking)
        drops = goes & ~adds & (blocking != index)
        adds, drops, goes, is_new, is_implied = stored_flags(adds, drops, goes, is_new, is_implied)
        limits = jnp.where(rates > 0, top, bottom)

        slot = jnp.where(adds, _place_of(-1, old.members), old.places[blocking])
        is_slot, column = np.arange(slots) == slot, old.inverse[slot]
        left = jnp.where(adds, is_slot - shares, jnp.where(drops, column, 0))
        right = jnp.where(adds, direction, jnp.where(drops, working.duals[slot], 0))
        factor = left / jnp.where(adds, pivot, jnp.where(drops, -column[slot], 1))
        is_added, is_dropped = (is_slot & adds)[:, None], (is_slot & drops)[:, None]
        places = jnp.where(is_blocked, _OUTSIDE, old.places)
        places = jnp.where(is_it & adds, slot, jnp.where(is_it & is_implied, _IMPLIED, places))
        new = _State(
            move=old.move + jnp.where(is_new & goes, sign * length * direction, 0),
            multipliers=jnp.where(is_blocked, limits, old.multipliers + length * rates),
            working=WorkingSet(
                jnp.where(is_added, row, jnp.where(is_dropped, 0, working.normals)),
                jnp.where(is_dropped, 0, working.duals + factor[:, None] * right),
            ),
            inverse=jnp.where(is_dropped | is_dropped.T, 0, old.inverse + factor[:, None] * left),
            members=jnp.where(is_slot & (adds | drops), jnp.where(adds, index, -1), old.members),
            places=places,
            entering=index,
            turn=old.turn + 1,
        )
        return new._replace(entering=jnp.where(drops | (index < 0), index, worst(new)))

    def goes_on(state: _State) -> Array:
        # A turn changes nothing in a program that is solved. So one test serves the whole batch,
        # which spares `vmap` a masked copy of the state in every turn.
        return (lax.pmax(state.entering, axes) >= 0) & (state.turn < 10 * slots + count)

    first = _State(
        free_move,
        jnp.zeros(count),
        WorkingSet(empty, empty),
        jnp.zeros((slots, slots)),
        jnp.full(slots, -1, int),
        jnp.full(count, _OUTSIDE, int),
        jnp.array(count, int),
        jnp.array(0),
    )
    last = lax.while_loop(goes_on, turn, first._replace(entering=worst(first)))
    # The way from a long free move leaves rounding errors in the constraints. Remove them.
    errors = jnp.where(last.members >= 0, slacks(last.move)[last.members], 0)
    move = last.move - combine(errors, last.working.duals)
    return Solution(move, jnp.maximum(last.multipliers, bottom), last.places >= 0, last.working)
