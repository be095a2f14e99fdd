"""Joint ascent over all beams: race many starts on a rough objective, then climb the exact one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxoutage._design import budgets, filters
from jaxoutage._design.problem import Problem, Settings, Solution, Value
from jaxoutage._design.searches import starts
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._numerics.lanes import concatenate, largest, repeat, select, total
from jaxoutage._optimize.descent import Descent, descend, for_lanes
from jaxoutage._optimize.race import Entrants, race

STARTS = 12
ROUNDS = 30

_MEMORY = 4
_STEPS = 8  # in a round of the exact climb
_ROUGH_ROUNDS = 40
# One start in this many runs in each round. The best often begin on a plateau, so all get two.
_THINNING = (1, 1, 3, 6, 6, 12)
# By round, as a share of the serving link's power.
_LEAST_DISTURBANCE = (4e-2, 2e-2, 5e-3, 1e-3, 1e-4, 1e-5, 1e-6, 0.0)
_ROUGH_TOLERANCE = 2e-5
# By round, for objectives that have corners.
_SHARPNESS = (30.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4)
_WIDTH = 4500


class _Climb(NamedTuple):
    descent: Descent
    beams: LaneBeams  # the best that were scored exactly
    streams: Array  # of their `Value`


def search(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """The best of `settings.starts` ascents, and no worse than `init` or either max-SINR."""
    layout, objective = problem.channel.layout, settings.objective
    given = [] if init is None else [budgets.within_budget(layout, init, problem.budget)]
    count = max(settings.starts - len(given) - 1, 0)
    noises = [objective.start_noise(number) for number in range(2 + count)]
    channel = objective.start_channel(problem)
    plain, robust, *drawn = starts.make(channel, problem.budget, key, noises)
    winner = _race(problem, [*given, robust, *drawn][: settings.starts], settings)
    rivals = Descent.start(
        budgets.to_spheres(
            layout, concatenate([*given, robust, plain]), repeat(problem.budget, len(given) + 2)
        ),
        for_lanes(settings.optimizer, _MEMORY),
        repeat(objective.first_hint(problem), len(given) + 2),
    )
    return _climb(problem, concatenate([winner, rivals]), len(given) + 3, settings)


def _race(problem: Problem, entrants: list[LaneBeams], settings: Settings) -> Descent:
    layout, objective = problem.channel.layout, settings.objective
    optimizer = for_lanes(settings.optimizer, _MEMORY)
    problem, hint = repeat(
        (objective.roughened(problem), objective.first_hint(problem)), len(entrants)
    )
    point = budgets.to_spheres(layout, concatenate(entrants), problem.budget, least_slack=0.3)
    # The more unknowns, the more steps it takes to tell a good start from a poor one.
    unknowns = sum(int(side.sum()) for side in layout.entries)
    steps = _MEMORY * min(max(unknowns // 6, 2), 7)

    def advance(number: Array, old: Entrants, problem: Problem) -> Entrants:
        state = old.state.restart()
        if hint is None:  # with one, the loss is only as settled as the hint, so measure it anew
            before, noise = (_eased_noise(problem, n) for n in (number - 1, number))
            problem = problem._replace(channel=problem.channel._replace(noise=noise))
            state = select(largest(noise != before), state, old.state)

        def loss(point: LaneBeams, hint: Any) -> tuple[Array, Any]:
            return objective.guide(
                problem, budgets.from_spheres(layout, point, problem.budget), hint
            )

        descent = descend(loss, state, optimizer, steps)
        score = objective.guide_score(descent.loss)
        return Entrants(score, objective.has_settled(old.score, score, _ROUGH_TOLERANCE), descent)

    winner, _ = race(
        advance,
        Entrants.unscored(point.tx.shape[-1], Descent.start(point, optimizer, hint)),
        problem,
        survivors=[-(-len(entrants) // share) for share in _THINNING],
        rounds=_ROUGH_ROUNDS,
        width=layout.lanes_within(_WIDTH),
    )
    return winner.state


def _eased_noise(problem: Problem, number: Array) -> Array:
    """The noise [K, B] in a round of the race, raised where the problem would be too stiff.

    At a very high SINR the first steps only deepen the nulls, and say nothing of a start's worth.
    """
    channel, budget = problem.channel, problem.budget
    wanted, errors = filters.serving_gain(channel), channel.error
    if budget is not None:
        wanted, errors = wanted * channel.layout.of_serving(budget), errors * budget
    least = wanted * jnp.take(jnp.array(_LEAST_DISTURBANCE), number, mode="clip")
    return jnp.maximum(channel.noise, least - total(errors, 1))


def _climb(problem: Problem, finalists: Descent, count: int, settings: Settings) -> Solution:
    """Round 0 scores each draw's `count` finalists exactly. The later ones climb from the best."""
    layout, objective, method = problem.channel.layout, settings.objective, settings.method
    optimizer = for_lanes(settings.optimizer, _MEMORY)
    least_rounds = len(_SHARPNESS) if objective.has_corners(problem) else 1

    def advance(number: Array, old: Entrants, problem: Problem) -> Entrants:
        sharpness = jnp.take(jnp.array(_SHARPNESS), number, mode="clip")

        def loss(point: LaneBeams, hint: Any) -> tuple[Array, Any]:
            beams = budgets.from_spheres(layout, point, problem.budget)
            return objective.loss(problem, beams, method._replace(searching=True), sharpness, hint)

        steps = jnp.where(number > 0, _STEPS, 0)
        descent = descend(loss, old.state.descent.restart(), optimizer, steps)
        beams = objective.tidied(
            problem, budgets.from_spheres(layout, descent.point, problem.budget)
        )
        score, streams = objective.value(problem, beams, method, descent.note)
        descent = descent._replace(met_nan=descent.met_nan | jnp.isnan(score))
        kept = (old.score, old.state.beams, old.state.streams)
        score, beams, streams = select(score > old.score, (score, beams, streams), kept)
        settled = objective.has_settled(old.score, score, problem.tolerance)
        return Entrants(score, settled & (number >= least_rounds), _Climb(descent, beams, streams))

    problem = repeat(problem, count)
    beams = budgets.from_spheres(layout, finalists.point, problem.budget)
    state = _Climb(finalists, beams, jnp.full(beams.tx[:, :, 0].shape, jnp.nan, float))
    best, scores = race(
        advance,
        Entrants.unscored(beams.tx.shape[-1], state),
        problem,
        survivors=[count, 1],
        rounds=settings.rounds + 1,
        width=min(layout.lanes_within(_WIDTH), beams.tx.shape[-1] // count),
    )
    # The history opens with the best of the rivals, so that its first step shows the race's gain.
    history = jnp.concatenate([scores[:1, 1:].max(1), scores[1:].max(1)])
    converged = best.stopped & ~best.state.descent.met_nan
    return Solution(best.state.beams, converged, Value(best.score, best.state.streams), history)
