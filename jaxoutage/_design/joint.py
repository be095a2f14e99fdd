"""Joint ascent over all beams: race many starts on a rough objective, then climb the exact one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxoutage._design import baselines, objectives, power, starts
from jaxoutage._design.descent import Descent, descend, for_lanes
from jaxoutage._design.problem import Problem, Settings, Solution
from jaxoutage._design.race import Standing, has_settled, race
from jaxoutage._numerics.lanes import concatenate, largest, repeat, select, total
from jaxoutage._outage.links import Vectors

STARTS = 12
ROUNDS = 30

_MEMORY = 4
_STEPS = 8  # in a round of the exact climb
_ROUGH_ROUNDS = 40
# One start in this many runs in each round. The best often begin on a plateau, so all get two.
_THINNING = (1, 1, 3, 6, 6, 12)
# By round, as a share of the desired link's power.
_LEAST_DISTURBANCE = (4e-2, 2e-2, 5e-3, 1e-3, 1e-4, 1e-5, 1e-6, 0.0)
_ROUGH_TOLERANCE = 2e-5
# For objectives that are a minimum: the smooth maximum's sharpness while racing, then by round.
_ROUGH_SHARPNESS = 30.0
_SHARPNESS = (30.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4)
_WIDTH = 9000


class _Climb(NamedTuple):
    descent: Descent
    vectors: Vectors  # the best that were scored exactly
    merits: Array


def solve(problem: Problem, init: Vectors | None, key: Array, settings: Settings) -> Solution:
    """The best of `settings.starts` ascents, and no worse than `init` or either max-SINR."""
    given = [] if init is None else [power.within_budget(init, problem.budget)]
    count = max(settings.starts - len(given) - 1, 0)
    plain, robust, *drawn = starts.make(problem, settings.layout, key, count)
    winner = _race(problem, [*given, robust, *drawn][: settings.starts], settings)
    optimizer = for_lanes(settings.optimizer, _MEMORY)
    rivals = [
        Descent.start(power.to_spheres(vectors, problem.budget), optimizer)
        for vectors in (*given, robust, plain)
    ]
    return _climb(problem, [winner, *rivals], settings)


def _race(problem: Problem, entrants: list[Vectors], settings: Settings) -> Descent:
    layout, objective = settings.layout, settings.objective
    optimizer = for_lanes(settings.optimizer, _MEMORY)
    problem = problem._replace(target=objectives.rough_target(objective, problem.target))
    problem = repeat(problem, len(entrants))
    point = power.to_spheres(concatenate(entrants), problem.budget, least_slack=0.3)
    # The more unknowns, the more steps it takes to tell a good start from a poor one.
    unknowns = sum(int(side.sum()) for side in layout.entries)
    steps = _MEMORY * min(max(unknowns // 6, 2), 7)

    def advance(number: Array, old: Standing, problem: Problem) -> Standing:
        before, noise = (_eased_noise(problem, n) for n in (number - 1, number))
        problem = problem._replace(links=problem.links._replace(noise=noise))
        state = select(largest(noise != before), old.state.restart(), old.state)

        def loss(point: Vectors) -> tuple[Array, Array]:
            vectors = layout.masked(power.from_spheres(point, problem.budget))
            merits = objectives.rough_merits(objective, problem, vectors)
            value = objectives.loss(objective, merits, problem.weights, _ROUGH_SHARPNESS)
            return value, value

        descent = descend(loss, state, optimizer, steps)
        score = -descent.loss if objective == "sum" else jnp.exp(-descent.loss)
        return Standing(score, has_settled(old.score, score, _ROUGH_TOLERANCE), descent)

    winner, _ = race(
        advance,
        Standing.unscored(problem.target.shape[-1], Descent.start(point, optimizer)),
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
    links = problem.links
    power = 1 if problem.budget is None else problem.budget
    wanted = baselines.desired_gain(links) * power
    least = wanted * jnp.take(jnp.array(_LEAST_DISTURBANCE), number, mode="clip")
    return jnp.maximum(links.noise, least - total(links.error * power, 1))


def _climb(problem: Problem, finalists: list[Descent], settings: Settings) -> Solution:
    """Round 0 scores every finalist exactly. The later ones climb from the best."""
    layout, objective, method = settings.layout, settings.objective, settings.method
    optimizer = for_lanes(settings.optimizer, _MEMORY)
    least_rounds = 1 if objective == "sum" else len(_SHARPNESS)

    def advance(number: Array, old: Standing, problem: Problem) -> Standing:
        sharpness = jnp.take(jnp.array(_SHARPNESS), number, mode="clip")

        def loss(point: Vectors) -> tuple[Array, Array]:
            vectors = layout.masked(power.from_spheres(point, problem.budget))
            merits = objectives.merits(objective, problem, vectors, method._replace(searching=True))
            value = objectives.loss(objective, merits, problem.weights, sharpness)
            return value, value

        steps = jnp.where(number > 0, _STEPS, 0)
        descent = descend(loss, old.state.descent.restart(), optimizer, steps)
        vectors = layout.masked(power.from_spheres(descent.point, problem.budget))
        if problem.budget is not None and objective == "sum":
            vectors = power.switch_off_faint(problem.links, vectors, problem.budget)
        merits = objectives.merits(objective, problem, vectors, method)
        score = objectives.score(objective, merits, problem.weights)
        kept = (old.score, old.state.vectors, old.state.merits)
        score, vectors, merits = select(score > old.score, (score, vectors, merits), kept)
        stopped = has_settled(old.score, score, problem.tolerance) & (number >= least_rounds)
        return Standing(score, stopped, _Climb(descent, vectors, merits))

    problem, descent = repeat(problem, len(finalists)), concatenate(finalists)
    vectors = power.from_spheres(descent.point, problem.budget)
    state = _Climb(descent, vectors, jnp.full_like(problem.target, jnp.nan))
    best, scores = race(
        advance,
        Standing.unscored(problem.target.shape[-1], state),
        problem,
        survivors=[len(finalists), 1],
        rounds=settings.rounds + 1,
        width=layout.lanes_within(_WIDTH),
    )
    # The history opens with the best of the rivals, so that its first step shows the race's gain.
    history = scores.max(1).at[0].set(scores[0, 1:].max(0))
    converged = best.stopped & ~best.state.descent.met_nan
    return Solution(best.state.vectors, best.state.merits, converged, history)
