"""One compiled call from checked arguments to a `Design`, for every algorithm."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import alternating, arguments, classical, joint, objectives
from jaxoutage._design.problem import Problem, Settings, Solution
from jaxoutage._design.result import Design
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import from_lanes, map_blocks, to_lanes, total
from jaxoutage._outage.arguments import screen
from jaxoutage._outage.links import Vectors, moments


@partial(jax.jit, static_argnames="settings")
def solve(
    channel: Channel,
    target: Array,
    weights: Array,
    budget: Array | None,
    init: Beams | None,
    key: Array,
    tolerance: Array,
    settings: Settings,
) -> Design:
    layout, dual = settings.layout, settings.objective == "outage"
    target, target_valid = screen("rate" if dual else "eps", target)
    weights, weights_valid = screen("weights", weights)
    valid, links, start, budget = arguments.screened_lanes(
        channel, init, budget, layout, target_valid & weights_valid
    )
    batch = valid.shape
    shape = (*batch, *layout.live.shape[:2])
    target, weights = (to_lanes(jnp.broadcast_to(x, shape), batch, 2) for x in (target, weights))
    target = target * layout.live if dual else target
    problem = Problem(links, target, weights * layout.live, budget, jnp.full(valid.size, tolerance))

    search = partial(_search, key=key, settings=settings)
    width = layout.lanes_within(arguments.BLOCK_ENTRIES * joint.STARTS // settings.starts)
    found = map_blocks(search, *lax.stop_gradient((problem, start)), width=width)
    merits = _at_fixed_beams(settings, problem, found.vectors, found.merits)
    history = jnp.where(found.history == -jnp.inf, jnp.nan, found.history)
    if dual:
        rates, outage, history = target, jnp.exp(-merits), jnp.exp(-history)
    else:
        # The outage is ε by construction, except for a silent stream or one with no randomness.
        random = (merits > 0) & (moments(links, found.vectors).variance > 0)
        rates, outage = merits, jnp.where(jnp.isnan(merits), jnp.nan, target * random)

    def public(x: Array) -> Array:
        return checks.nan_unless(valid, from_lanes(x, batch))

    return Design(
        beams=jax.tree.map(partial(checks.nan_unless, valid), found.vectors.as_beams(batch)),
        rates=public(rates),
        outage=public(outage),
        sum_rate=public(total(total(rates))),
        converged=valid & from_lanes(found.converged & ~jnp.isnan(history[-1]), batch),
        history=public(history),
    )


def _search(problem: Problem, init: Vectors | None, key: Array, settings: Settings) -> Solution:
    if settings.algorithm == "joint":
        return joint.solve(problem, init, key, settings)
    if settings.algorithm == "alternating":
        return alternating.solve(problem, init, settings)
    vectors, converged = classical.run(
        settings.algorithm,
        problem.links,
        settings.layout,
        init,
        settings.rounds,
        key,
        problem.budget,
    )
    rates = objectives.merits("sum", problem, vectors, settings.method)
    return Solution(vectors, rates, converged, total(total(rates))[None])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_fixed_beams(settings: Settings, problem: Problem, vectors: Vectors, merits: Array) -> Array:
    """The merits that the search found, with derivatives that cost nothing until they are taken."""
    return merits


@_at_fixed_beams.defjvp
def _at_fixed_beams_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, vectors, merits = primals

    def exact(problem: Problem) -> Array:
        return objectives.merits(settings.objective, problem, vectors, settings.method)

    value, change = jax.jvp(exact, (problem,), (tangents[0],))
    # The same value, but one that has second derivatives too.
    return jnp.where(
        jnp.isfinite(value), merits + (value - lax.stop_gradient(value)), merits
    ), change
