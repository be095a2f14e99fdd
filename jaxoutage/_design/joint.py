"""Joint ascent over all beams: race many starts on a rough objective, then climb the exact one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._design import baselines, objectives, power
from jaxoutage._design.descent import Descent, descend, for_lanes
from jaxoutage._design.problem import Problem, Settings, Solution
from jaxoutage._design.race import Standing, has_settled, race
from jaxoutage._numerics.lanes import concatenate, repeat, select
from jaxoutage._outage.links import Vectors

STARTS = 12
ROUNDS = 30

_STEPS = 10  # in a round
_ROUGH_ROUNDS = 40
_ROUGH_TOLERANCE = 2e-5
# Three max-SINR iterations give a random start its nulls. More draw the starts together.
_WARM_UP = 3
# For objectives that are a minimum: the smooth maximum's sharpness while racing, then by round.
_ROUGH_SHARPNESS = 30.0
_SHARPNESS = (30.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4)
_ROUGH_WIDTH, _EXACT_WIDTH = 9000, 4000


class _Climb(NamedTuple):
    descent: Descent
    vectors: Vectors  # the best that were scored exactly
    merits: Array


def solve(problem: Problem, init: Vectors | None, key: Array, settings: Settings) -> Solution:
    """The best of `settings.starts` ascents, and no worse than `init` or either max-SINR."""
    links, budget = problem.links, problem.budget
    both = concatenate([links, baselines.without_errors(links)])
    start = repeat(baselines.svd(links, settings.layout), 2)
    classical = baselines.max_sinr(both, start, baselines.ITERATIONS)[0]
    halves = [jax.tree.map(lambda x, n=n: jnp.split(x, 2, -1)[n], classical) for n in range(2)]
    robust, plain = (power.within_budget(half, budget) for half in halves)
    given = [] if init is None else [power.within_budget(init, budget)]

    winner = _race_starts(problem, [*given, robust], key, settings)
    optimizer = for_lanes(settings.optimizer)
    rivals = [
        Descent.start(power.to_spheres(v, budget), optimizer) for v in (*given, robust, plain)
    ]
    return _climb(problem, [winner, *rivals], settings)


def _race_starts(
    problem: Problem, chosen: list[Vectors], key: Array, settings: Settings
) -> Descent:
    layout, objective, starts = settings.layout, settings.objective, settings.starts
    draws, optimizer = problem.target.shape[-1], for_lanes(settings.optimizer)
    problem = problem._replace(target=objectives.rough_target(objective, problem.target))
    entrants = chosen[:starts]
    if count := starts - len(entrants):
        # Every draw gets the same random starts, so none depends on its place in the batch.
        drawn = jax.tree.map(lambda x: jnp.repeat(x, draws, -1), layout.random(key, count))
        links, budget = repeat((problem.links, problem.budget), count)
        warmed = baselines.max_sinr(links, drawn, _WARM_UP)[0]
        entrants.append(power.within_budget(warmed, budget, fill=True))
    problem = repeat(problem, starts)
    point = power.to_spheres(concatenate(entrants), problem.budget, least_slack=0.3)

    def advance(_: Array, old: Standing, problem: Problem) -> Standing:
        def loss(point: Vectors) -> tuple[Array, Array]:
            vectors = layout.masked(power.from_spheres(point, problem.budget))
            merits = objectives.rough_merits(objective, problem, vectors)
            value = objectives.loss(objective, merits, problem.weights, _ROUGH_SHARPNESS)
            return value, value

        descent = descend(loss, old.state, optimizer, _STEPS)
        score = -descent.loss if objective == "sum" else jnp.exp(-descent.loss)
        return Standing(score, has_settled(old.score, score, _ROUGH_TOLERANCE), descent)

    winner, _ = race(
        advance,
        Standing.unscored(starts * draws, Descent.start(point, optimizer)),
        problem,
        survivors=[-(-starts // share) for share in (1, 2, 4, 6)],
        rounds=_ROUGH_ROUNDS,
        width=layout.lanes_within(_ROUGH_WIDTH),
    )
    return winner.state


def _climb(problem: Problem, finalists: list[Descent], settings: Settings) -> Solution:
    """Round 0 scores every finalist exactly. The later ones climb from the best."""
    layout, objective, method = settings.layout, settings.objective, settings.method
    optimizer = for_lanes(settings.optimizer)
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
    best, history = race(
        advance,
        Standing.unscored(problem.target.shape[-1], state),
        problem,
        survivors=[len(finalists), 1],
        rounds=settings.rounds + 1,
        width=layout.lanes_within(_EXACT_WIDTH),
    )
    converged = best.stopped & ~best.state.descent.met_nan
    return Solution(best.state.vectors, best.state.merits, converged, history)
