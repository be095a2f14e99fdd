"""When a search halts, whether it then goes on, and what its ending is called."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxoutage._minimize.sqp import probes as probing
from jaxoutage._minimize.sqp.accuracy import Accuracy, epsilon, resolution, violations
from jaxoutage._minimize.sqp.flags import stored_flags
from jaxoutage._minimize.sqp.probes import Stage
from jaxoutage._minimize.sqp.scaling import is_violated_and_flat, length
from jaxoutage._minimize.sqp.state import Form, Search
from jaxoutage._minimize.sqp.status import Status
from jaxoutage._minimize.sqp.step import Outlook
from jaxoutage._numerics.lanes import select

# The search aims for the tolerance. `converged` promises this many times as much.
_PROMISE = 30
# A search that has not converged spends up to this many more steps on becoming feasible.
FINISHING_STEPS = 12
# A search that is not feasible gives up after this many steps without progress.
PATIENCE = 60
_MOST_RETRIES = 2
# A point that has grown by this factor has run off to infinity.
_RUNAWAY = {"float32": 1e10, "float64": 1e20}


def gain_that_counts(search: Search, known: Accuracy, tolerance: Array) -> Array:
    """A smaller gain is within the promise, or within the rounding of f or of x."""
    of_x = (known.grain**2 * search.probes.response).sum() * search.model.unit
    return _PROMISE * tolerance * known.scale + 3 * (known.rounding + of_x)


def _is_settled(outlook: Outlook, known: Accuracy, tolerance: Array, slack: float) -> Array:
    """Whether the model leaves nothing to gain.

    At an unconstrained optimum the scale vanishes. The search then goes on until the gain is lost
    in the rounding of f, with x all but still, or until the move is lost in the rounding of x.
    """
    is_small = outlook.gain <= slack * tolerance * known.scale
    is_short = length(outlook.move) <= slack * tolerance ** (2 / 3) / 10
    is_lost = is_short & (outlook.gain <= slack ** (1 / 3) * known.rounding)
    is_still = (abs(outlook.move) <= known.grain).all() & (outlook.slack_gain <= known.rounding)
    return is_small | is_lost | is_still


def decided(
    search: Search,
    outlook: Outlook,
    known: Accuracy,
    is_feasible: Array,
    tolerance: Array,
    steps: Array,
    form: Form,
) -> tuple[Search, Array]:
    """The search with its next stage or its final status, and the move to its next trial."""
    model, (x, values), stage = search.model, search.current, search.probes.stage
    is_stepping, is_finishing = stage == Stage.STEP, search.steps_left <= 0
    residual, slope = length(outlook.residual) * model.unit, outlook.lengths[0]
    has_stalled = ~(model.radius > known.grain.min())
    seems_optimal = _is_settled(outlook, known, tolerance, 1)
    is_stiff = length(outlook.move) > tolerance ** (2 / 3) / 10
    seems_optimal &= ~(
        is_stiff & (residual > 3 * tolerance**0.5 * slope) & (outlook.gain > known.rounding)
    )
    halts = is_stepping & ~is_finishing & (has_stalled | (is_feasible & seems_optimal))

    (halts,) = stored_flags(halts)

    # A halt counts as a retry unless the search has gained something since the last one.
    now = jnp.stack(
        [jnp.where(is_feasible, values[0], jnp.inf), violations(values[1:], form).sum()]
    )
    has_gained = now[0] < search.halted[0] - _PROMISE * tolerance * known.scale - 3 * known.rounding
    has_gained |= (search.best_rank == 2) & (now[1] < 0.99 * search.halted[1])
    retries = jnp.where(halts, jnp.where(has_gained, 0, search.retries + 1), search.retries)
    halted = jnp.where(halts, jnp.minimum(now, search.halted), search.halted)

    probes = select(halts & is_feasible, probing.begun(search, outlook, form), search.probes)
    search = search._replace(probes=probes, retries=retries, halted=halted)
    negligible = tolerance**0.5 * known.scale / model.unit
    probes, has_measured, left = probing.next_direction(
        search, outlook, negligible, steps - search.steps_left
    )
    has_measured &= probes.stage == Stage.CURVATURE

    stiffness = jnp.maximum(probes.stiffness, model.stiffness) * model.unit
    counts, size = gain_that_counts(search, known, tolerance), abs(values[0]) + slope
    is_optimal = _is_settled(outlook, known, tolerance, _PROMISE)
    # Directions that were not measured may be as soft as the softest that was.
    is_covered = (probes.measured >= probes.freedom) | (left <= negligible)
    is_optimal &= is_covered | (left**2 * model.unit <= counts * probes.least_curvature)
    is_optimal |= (retries > 0) & (outlook.gain <= counts)
    # At a corner, the differences show a huge curvature, and so a gain that is too small.
    is_optimal &= residual <= 10 * tolerance**0.5 * size + _PROMISE * resolution() * stiffness
    growth = jnp.where(has_measured & is_optimal, probing.needed_growth(search, outlook, known), 1)
    grows = (growth > 1).any()
    looks = has_measured & is_optimal & ~grows & probing.is_worth_a_look(probes)
    looks |= (stage == Stage.LOOK_AHEAD) & ~probes.found_better
    is_checked = (has_measured | (stage >= Stage.LOOK_AHEAD)) & ~looks

    def curves_down(noise: float) -> Array:
        return (
            probes.least_curvature * model.unit
            < -3 * tolerance**0.5 * known.scale - noise * probes.stiffness * model.unit
        )

    # Negative curvature that no look confirms gets one try from a point beside the saddle.
    leaves = is_optimal & (retries == 0) & (probes.found_better | curves_down(10 * resolution()))
    is_saddle = curves_down(30 * probing.spacing()) & ~outlook.is_at_edge
    margin_cost = (search.step.multipliers * search.margins).sum() * model.unit
    # An earlier point may seem better through a smaller margin, or through rounding.
    slack = counts + 100 * margin_cost + known.rounding * resolution() / epsilon()
    slack += 100 * epsilon() * (probes.response * (x / model.sizes) ** 2).sum() * model.unit
    is_best = (search.best_rank > 0) | (values[0] <= search.best.values[0] + slack)
    is_sound = ~is_saddle & is_best & (margin_cost <= tolerance**0.5 * size)
    converges = is_checked & is_optimal & is_sound & ~grows & ~leaves

    goes_on = ((halts & ~is_feasible) | is_checked) & ~converges
    gets_stuck = goes_on & (retries >= _MOST_RETRIES) & ~grows
    is_flat = is_violated_and_flat(
        values, search.jacobian, jnp.maximum(model.sizes, search.first_sizes), form
    ).any()
    # An infeasible standstill may be a saddle of the violation, which any nudge would leave.
    nudge = probing.LOOK * probing.seeded_direction(len(x), retries) * ~is_flat
    aside = jnp.where(probes.found_better, probing.probe_move(probes), probing.beside(search))
    returns = goes_on & is_checked & is_optimal & ~is_best & ~gets_stuck
    # After a check that found a gain, the search goes on with the curvature that it measured.
    is_jump = goes_on & (
        ~is_feasible | grows | is_optimal | (has_stalled & (retries > 0)) | gets_stuck
    )
    converges, goes_on, gets_stuck, is_jump, returns, leaves, looks, is_checked, grows = (
        stored_flags(
            converges, goes_on, gets_stuck, is_jump, returns, leaves, looks, is_checked, grows
        )
    )
    jump = jnp.where(is_feasible, jnp.where(leaves, aside, 0), nudge * ~gets_stuck)
    next_stage = jnp.where(looks, probes.stage + 1, jnp.where(is_checked, Stage.STEP, probes.stage))
    probes = probes._replace(stage=next_stage.astype(int))
    move = jnp.where(next_stage == Stage.STEP, search.step.move, probing.probe_move(probes))
    move = jnp.where(returns, (search.best.x - x) / model.sizes, jnp.where(is_jump, jump, move))

    has_run_off = (abs(x) > _RUNAWAY[x.dtype.name] * search.first_sizes).any()
    has_given_up = search.progress.steps_left - search.steps_left > PATIENCE
    has_ended = converges | has_run_off | has_given_up | (gets_stuck & is_feasible)
    has_ended |= is_stepping & is_finishing & is_feasible | (search.steps_left <= -FINISHING_STEPS)
    is_stuck = search.is_stuck | gets_stuck

    # A problem is unbounded if f has fallen far, and still falls as fast with each factor by which
    # x comes nearer to infinity, or to the pole at which the search is stuck.
    fall = search.first_value - values[0]
    pace = jnp.where(
        has_run_off,
        known.terms[0],
        is_stuck * 10 * (abs(search.jacobian[0]) * model.sizes * known.grain).sum(),
    )
    is_unbounded = (pace > 1e-3 * fall) & (fall > 5 * search.first_slope) & (search.best_rank < 2)
    is_unbounded &= (violations(values[1:], form) <= 1e-3 * outlook.lengths[1:]).all()
    has_fallen_off = is_feasible & (values[0] < -(jnp.finfo(x.dtype).max ** 0.8))
    is_level = (slope + stiffness <= 1e3 * known.rounding) & (fall <= known.rounding)
    cases = [
        (is_unbounded | has_fallen_off, Status.UNBOUNDED),
        (converges & is_level & (probes.measured > 0) & ~form.is_equality.any(), Status.NO_SLOPE),
        (converges, Status.CONVERGED),
        (is_flat & (search.best_rank == 2), Status.NO_SLOPE),
        (search.best_rank == 2, Status.INFEASIBLE),
        (is_stuck | has_run_off, Status.STALLED),
    ]
    status: Any = Status.STEP_LIMIT
    for holds, case in reversed(cases):
        status = jnp.where(holds, case, status)
    return search._replace(
        is_jump=is_jump,
        probes=probes,
        model=model._replace(
            radius=jnp.where(goes_on, jnp.maximum(model.radius, 1e-3), model.radius)
        ),
        least_sizes=jnp.where(growth > 1, growth * model.sizes, search.least_sizes),
        retries=retries - grows * (retries > 0),
        best=select(converges, search.current, search.best),
        best_rank=jnp.where(converges, 0, search.best_rank),
        steps_left=jnp.where(gets_stuck, jnp.minimum(search.steps_left, 0), search.steps_left),
        is_stuck=is_stuck,
        status=jnp.where(has_ended | has_fallen_off, status, search.status),
    ), move
