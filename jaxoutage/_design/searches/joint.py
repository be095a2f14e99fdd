"""The joint ascent over all beams at once. It has three stages.

1. `starts` gives two starts that have the structure of an optimum, and some random ones.
2. Where local optima are likely, the starts race on a cheap approximation of the objective.
3. The winner and the structured starts are scored exactly, and the best of them climbs the exact
   objective, with steps that are preconditioned by the same structure.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design import budgets, filters
from jaxoutage._design.objectives import total_power
from jaxoutage._design.objectives.base import Smoothing
from jaxoutage._design.preconditioner import Preconditioner
from jaxoutage._design.problem import Problem, Solution, Value
from jaxoutage._design.searches import starts
from jaxoutage._design.settings import Settings
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._numerics.lanes import concatenate, largest, repeat, select, total
from jaxoutage._optimize.descent import Descent, descend, for_lanes, with_gradient
from jaxoutage._optimize.race import Entrants, race
from jaxoutage._outage.moments import Confidence

STARTS = 12
LEAST_POWER_STARTS = 6
ROUNDS = 30

_MEMORY = 4
_CORNER_MEMORY = 8
_ROUGH_ROUNDS = 40
# Starts run side by side, and the worst are dropped after each heat: a third go on to the second
# heat, a sixth to the third, and so on. A heat is one round of steps. The first has two rounds,
# because the best starts often begin on a plateau.
_THINNING = (1, 3, 6, 6, 12)
# The least noise and error in each round of the race, as a share of the serving link's power.
_LEAST_DISTURBANCE = (4e-2, 2e-2, 5e-3, 1e-3, 1e-4, 1e-5, 1e-6, 0.0)
_ROUGH_TOLERANCE = 2e-5
# The `Smoothing.sharpness` in each round of the climb, for objectives that are not smooth.
_SHARPNESS = (30.0, 30.0, 30.0, 100.0, 100.0, 100.0, 300.0)
# Beams count as optimal if the relative gain still predicted for them is at most this.
_OPTIMALITY = {"float32": 1e-3, "float64": 1e-4}
_WIDTH = 4500
_NARROWEST_GROUP = 24


class _Evaluation(NamedTuple):
    """What the climb keeps from evaluating its best point."""

    value: Value
    sensitivities: Array  # [K, d, B]: how fast the loss falls with each log SINR


class _Climb(NamedTuple):
    descent: Descent
    multipliers: Array
    is_optimal: Array
    beams: LaneBeams  # the best that were scored exactly
    per_stream: Array  # of those beams


def search(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """The best of several ascents, which is no worse than `init` or either structured start."""
    layout, least_power = problem.channel.layout, _is_least_power(settings)
    count = settings.starts or (LEAST_POWER_STARTS if least_power else STARTS)
    races = None
    if settings.starts is None:
        races = starts.needs_race(problem.channel, has_power_control=problem.budget is not None)
    make = starts.for_least_power if least_power else starts.for_rates
    made = make(problem, key, max(count - 1 - (init is not None), 0), races)
    entrants, rivals = (LaneBeams(*(side[part] for side in made)) for part in np.s_[1:, 1::-1])
    if init is not None:
        if least_power:  # every stream must be served, also one that `init` lacks
            init = LaneBeams(*(filters.unit_or(a[1], b) for a, b in zip(made, init, strict=True)))
        given = budgets.within_budget(layout, init, problem.budget)
        entrants = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b])[:count], given, entrants)
        rivals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), given, rivals)

    winner = _race(problem, entrants, races, settings)
    finalists = concatenate([winner, _begin(problem, rivals, settings, least_slack=0)])
    return _climb(problem, finalists, len(rivals.tx) + 1, races, settings)


def _is_least_power(settings: Settings) -> bool:
    """Whether the search moves only directions, for which the objective then finds the powers."""
    return isinstance(settings.objective, total_power.LeastPower)


def _begin(problem: Problem, stack: LaneBeams, settings: Settings, least_slack: float) -> Descent:
    """One descent from each start along the first axis of `stack`, side by side in the lanes."""
    beams = LaneBeams(*(lax.collapse(jnp.moveaxis(side, 0, -2), 3) for side in stack))
    budget = repeat(problem.budget, len(stack.tx))
    point = budgets.to_spheres(problem.channel.layout, beams, budget, least_slack)
    powers = jnp.zeros(beams.tx[:, :, 0].shape) if _is_least_power(settings) else None
    return Descent.start(point, _optimizer(problem, settings), powers)


def _memory(problem: Problem, settings: Settings) -> int:
    """How many past steps L-BFGS keeps.

    A max-min objective or a power cap adds curvature that the preconditioner does not model, so
    L-BFGS then keeps more steps.
    """
    return _CORNER_MEMORY if settings.objective.multiplier_count(problem) else _MEMORY


def _optimizer(problem: Problem, settings: Settings) -> Any:
    return for_lanes(settings.optimizer, _memory(problem, settings))


def _race(
    problem: Problem, entrants: LaneBeams, races: Array | None, settings: Settings
) -> Descent:
    """Descend the approximate loss from every start, and return each draw's best descent.

    Draws for which the mask `races` is false take no step. None means that all draws race.
    """
    layout, objective = problem.channel.layout, settings.objective
    optimizer, memory = _optimizer(problem, settings), _memory(problem, settings)
    first = _begin(problem, entrants, settings, least_slack=0.3)
    if problem.eps is not None:
        problem = problem._replace(eps=Confidence.of(problem.eps, layout.signal))
    # The more unknowns there are, the more steps it takes to tell a good start from a poor one.
    unknowns = sum(int(side.sum()) for side in layout.entries)
    steps = memory * -(-_MEMORY * min(max(unknowns // 6, 2), 7) // memory)

    def one_round(number: Array, old: Entrants, problem: Problem) -> Entrants:
        # `restart` makes the descent evaluate its point again. A loss with an inner search for
        # powers needs that in every round, since its value depends on the guess. Other losses need
        # it only if `_eased_noise` has changed since the last round.
        state = old.state.restart()
        if state.aux is None:
            before, noise = (_eased_noise(problem, n) for n in (number - 1, number))
            problem = problem._replace(channel=problem.channel._replace(noise=noise))
            state = select(largest(noise != before), state, old.state)

        def loss(point: LaneBeams, guess: Any) -> tuple[Array, Any]:
            beams = budgets.from_spheres(layout, point, problem.budget)
            return objective.rough_loss(problem, beams, guess)

        descent = descend(with_gradient(loss), state, optimizer, steps)
        stopped = ~(-descent.loss - old.score > _ROUGH_TOLERANCE)
        if _is_least_power(settings):
            stopped |= total_power.is_hopeless(-old.score, descent.loss)
        return Entrants(-descent.loss, stopped, descent)

    def heat(number: Array, old: Entrants, problem: Problem) -> Entrants:
        rounds = (jnp.where(number > 0, number + 1, 0), number + 2)
        return lax.fori_loop(*rounds, partial(one_round, problem=problem), old)

    field = Entrants.unscored(first.loss.size, first)
    winner, _ = race(
        heat,
        field if races is None else field._replace(stopped=repeat(~races, len(entrants.tx))),
        problem,
        survivors=[-(-len(entrants.tx) // share) for share in _THINNING],
        rounds=_ROUGH_ROUNDS - 1,
        width=layout.lanes_within(_WIDTH),
    )
    # The scale that L-BFGS has learnt does not apply to the climb's preconditioned steps.
    state = winner.state.optimizer_state
    if settings.optimizer is None:
        state = state._replace(scale=jnp.zeros_like(state.scale))
    return winner.state.restart()._replace(optimizer_state=state)


def _eased_noise(problem: Problem, number: Array) -> Array:
    """The noise [K, B] in a round of the race, raised early on to keep the loss well conditioned.

    At a very high SINR the first steps only deepen the nulls, and do not show which start is best.
    """
    channel, budget = problem.channel, problem.budget
    wanted, errors = filters.serving_gain(channel), channel.error
    if budget is not None:
        wanted, errors = wanted * channel.layout.of_serving(budget), errors * budget
    least = wanted * jnp.take(jnp.array(_LEAST_DISTURBANCE), number, mode="clip")
    return jnp.maximum(channel.noise, least - total(errors, 1))


def _climb(
    problem: Problem, finalists: Descent, count: int, races: Array | None, settings: Settings
) -> Solution:
    """Round 0 scores each draw's `count` finalists exactly. Later rounds climb from the best."""
    layout, lanes = problem.channel.layout, finalists.loss.size
    beams = budgets.from_spheres(layout, finalists.point, repeat(problem.budget, count))
    zeros = jnp.zeros(beams.tx[:, :, 0].shape)
    guess = zeros if finalists.aux is None else finalists.aux
    aux = _Evaluation(Value(zeros[0, 0] * jnp.nan, guess), zeros)
    multipliers = jnp.zeros((settings.objective.multiplier_count(problem), lanes))
    state = _Climb(
        finalists._replace(aux=aux), multipliers, zeros[0, 0] > 0, beams, zeros * jnp.nan
    )
    field = Entrants.unscored(lanes, state)
    if races is not None:  # without a race, the winner duplicates another finalist, so skip it
        field = field._replace(stopped=jnp.pad(~races, (0, lanes - len(races))))
    # Most draws stop after one round. Draws run in small groups, so that later rounds need only the
    # few groups that the unfinished draws fill.
    draws = lanes // count
    width = min(layout.lanes_within(_WIDTH), draws, max(-(-draws // 3), _NARROWEST_GROUP))
    best, scores = race(
        partial(_round, settings=settings),
        field,
        problem,
        survivors=[count, 1],
        rounds=settings.rounds + 1,
        width=width,
    )
    # The history begins with the best score of `init` and the structured starts. Its second entry
    # therefore includes the race's gain.
    history = jnp.concatenate([scores[:1, 1:].max(1), scores[1:].max(1)])
    converged = best.stopped & best.state.is_optimal & ~best.state.descent.met_nan
    return Solution(best.state.beams, converged, Value(best.score, best.state.per_stream), history)


def _round(number: Array, old: Entrants, problem: Problem, settings: Settings) -> Entrants:
    """Some steps on the exact loss, an exact score, and the test of the optimality conditions."""
    layout, objective = problem.channel.layout, settings.objective
    descent, has_corners = old.state.descent, objective.multiplier_count(problem) > 0
    sharpness = jnp.take(jnp.array(_SHARPNESS), number, mode="clip")
    smoothing = Smoothing(sharpness, old.state.multipliers)

    def beams_at(point: LaneBeams) -> LaneBeams:
        return budgets.from_spheres(layout, point, problem.budget)

    def evaluate(point: LaneBeams, best: _Evaluation) -> tuple[Array, LaneBeams, _Evaluation]:
        def loss(both: tuple[LaneBeams, Array], guess: Array) -> tuple[Array, Value]:
            return objective.evaluate(problem, beams_at(both[0]), guess, smoothing, both[1])

        both = (point, jnp.zeros_like(best.sensitivities))
        found, slopes, value = with_gradient(loss)(both, best.value.per_stream)
        return found, slopes[0], _Evaluation(value, slopes[1])

    sent = beams_at(descent.point)
    if _is_least_power(settings):
        sent = total_power.with_powers(sent, descent.aux.value.per_stream)
    preconditioner = Preconditioner.of(
        problem.channel, sent, descent.aux.sensitivities, problem.budget, sharpness * has_corners
    )

    def is_stationary(descent: Descent, tolerance: Array) -> Array:
        return preconditioner.predicted_gain(descent.point, descent.gradient) <= tolerance

    # The preconditioner leaves out how transmit and receive beams interact. Without receive beams
    # it is accurate enough to say when to stop. With them, a round must also gain next to nothing.
    is_accurate = max(layout.rx_antennas) == 1 and not has_corners
    # Most draws are done after two short rounds.
    steps = _memory(problem, settings) * jnp.where((number <= 2) & (not has_corners), 1, 2)
    tolerance, before = problem.tolerance, descent.loss
    descent = descend(
        evaluate,
        descent.restart() if has_corners else descent.restart()._replace(loss=before),
        _optimizer(problem, settings),
        jnp.where(number > 0, steps, 1),
        precondition=preconditioner.apply,
        is_done=(lambda new: is_stationary(new, tolerance / 10)) if is_accurate else None,
    )

    beams, (reached, per_stream) = beams_at(descent.point), descent.aux.value
    if (tidied := objective.tidied(problem, beams)) is not None:
        beams, (reached, per_stream) = tidied, objective.value(problem, tidied, per_stream)
    kept = (old.score, old.state.beams, old.state.per_stream)
    score, beams, per_stream = select(reached > old.score, (reached, beams, per_stream), kept)

    allowed = jnp.maximum(tolerance, _OPTIMALITY[score.dtype.name])
    predicted = preconditioner.predicted_gain(descent.point, descent.gradient)
    multipliers, is_optimal = old.state.multipliers, predicted <= allowed
    # Optimality was tested at the last point, but the best beams so far are returned. The test
    # carries over to them only if the two score about the same.
    is_optimal &= objective.gain(reached, score) <= allowed
    has_ended = objective.gain(old.score, score) <= tolerance
    if has_corners:
        updated, gap = objective.next_multipliers(problem, descent.aux.value.per_stream, smoothing)
        multipliers = jnp.where(number > 0, updated, multipliers)
        is_optimal &= gap <= allowed
        has_ended = predicted <= tolerance
    elif is_accurate:
        has_ended |= predicted <= tolerance / 10
    is_stuck = ~(descent.step_size > 4.0**-7) & ~(objective.gain(old.score, score) > 0)
    if has_corners:  # steps also shrink at a smoothed optimum, which the next round will move
        is_stuck &= (gap <= allowed) | (number >= len(_SHARPNESS))
    stopped = (is_optimal & has_ended) | is_stuck
    if _is_least_power(settings):
        stopped |= total_power.is_hopeless(before, descent.loss)
    state = _Climb(descent, multipliers, is_optimal, beams, per_stream)
    return Entrants(score, stopped & (number > 0), state)
