"""When a search halts, whether it then goes on, and what its ending is called.

A search halts when its model leaves nothing to gain, or when its steps have shrunk to nothing. At a
feasible halt the point is checked by `probes`. The check either confirms it or sends the search on,
and a search that keeps halting with no gain is stuck.
"""

from typing import Any, NamedTuple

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
_FINISHING_STEPS = 12
# A search that is not feasible gives up after this many steps without progress.
PATIENCE = 60
_MOST_RETRIES = 2
# A point that has grown by this factor has run off to infinity.
_RUNAWAY = {"float32": 1e10, "float64": 1e20}


class Situation(NamedTuple):
    """What is known of the current point in this turn."""

    known: Accuracy
    outlook: Outlook
    is_feasible: Array
    tolerance: Array
    form: Form


class _Decision(NamedTuple):
    looks: Array  # the check goes on with a look along the softest direction
    is_checked: Array  # the check is over
    converges: Array
    goes_on: Array  # after a halt
    gets_stuck: Array
    is_jump: Array  # it goes on with a new model
    grows: Array  # with larger sizes
    leaves: Array  # from beside a saddle
    returns: Array  # from an earlier point that was better


def decided(search: Search, now: Situation, steps: Array) -> tuple[Search, Array]:
    """The search with its next stage or its final status, and the move to its next trial."""
    was_stepping, model = search.probes.stage == Stage.STEP, search.model
    has_stalled = ~(model.radius > now.known.grain.min())
    halts = has_stalled | (now.is_feasible & _seems_optimal(search, now))
    (halts,) = stored_flags(halts & was_stepping & (search.steps_left > 0))
    search = _with_halt(search, now, halts)

    negligible = now.tolerance**0.5 * now.known.scale / model.unit
    probes, has_measured, left = probing.next_direction(
        search, now.outlook, negligible, steps - search.steps_left
    )
    has_measured &= probes.stage == Stage.CURVATURE
    is_optimal = _is_optimal(search, now, left, negligible)
    growth = probing.needed_growth(search, now.outlook, now.known, now.tolerance)
    growth = jnp.where(has_measured & is_optimal, growth, 1)
    decision = _decision(search, now, halts, has_stalled, has_measured, is_optimal, growth)

    stage = jnp.where(decision.is_checked, Stage.STEP, probes.stage + decision.looks).astype(int)
    probes = probes._replace(stage=stage)
    move = jnp.where(stage == Stage.STEP, search.step.move, probing.probe_move(probes))
    move = jnp.where(decision.is_jump, _jump(search, now, decision), move)
    search = search._replace(is_stuck=search.is_stuck | decision.gets_stuck)
    radius = jnp.where(decision.goes_on, jnp.maximum(model.radius, 1e-3), model.radius)
    return search._replace(
        is_jump=decision.is_jump,
        probes=probes,
        model=model._replace(radius=radius),
        least_sizes=jnp.where(growth > 1, growth * model.sizes, search.least_sizes),
        retries=search.retries - decision.grows * (search.retries > 0),
        best=select(decision.converges, search.current, search.best),
        best_rank=jnp.where(decision.converges, 0, search.best_rank),
        steps_left=jnp.where(decision.gets_stuck, search.steps_left.clip(max=0), search.steps_left),
        status=_status(search, now, decision, was_stepping),
    ), move


def gain_that_counts(search: Search, known: Accuracy, tolerance: Array) -> Array:
    """A smaller gain is within the promise, or within the rounding of f or of x."""
    of_x = (known.grain**2 * probing.own_curvatures(search.probes)).sum() * search.model.unit
    return _PROMISE * tolerance * known.scale + 3 * (known.rounding + of_x)


def _is_settled(now: Situation, slack: float) -> Array:
    """Whether the model leaves nothing to gain, given `slack` times the tolerance.

    At an unconstrained optimum the scale vanishes. The search then goes on until the gain is lost
    in the rounding of f, with x all but still, or until the move is lost in the rounding of x.
    """
    known, outlook = now.known, now.outlook
    is_small = outlook.gain <= slack * now.tolerance * known.scale
    is_short = length(outlook.move) <= slack * now.tolerance ** (2 / 3) / 10
    is_lost = is_short & (outlook.gain <= slack ** (1 / 3) * known.rounding)
    is_still = (abs(outlook.move) <= known.grain).all() & (outlook.slack_gain <= known.rounding)
    return is_small | is_lost | is_still


def _seems_optimal(search: Search, now: Situation) -> Array:
    """Whether a check is worth its cost. While a step can still lower the gradient, it is not."""
    outlook = now.outlook
    residual = length(outlook.residual) * search.model.unit
    is_steep = residual > 3 * now.tolerance**0.5 * outlook.lengths[0]
    can_step = length(outlook.move) > now.tolerance ** (2 / 3) / 10
    return _is_settled(now, 1) & ~(is_steep & can_step & (outlook.gain > now.known.rounding))


def _with_halt(search: Search, now: Situation, halts: Array) -> Search:
    """Begin a check. The halt counts as a retry unless the search has gained since the last one."""
    known, values = now.known, search.current.values
    value = jnp.where(now.is_feasible, values[0], jnp.inf)
    missed = violations(values[1:], now.form).sum()
    least_gain = _PROMISE * now.tolerance * known.scale + 3 * known.rounding
    has_gained = value < search.halted[0] - least_gain
    has_gained |= (search.best_rank == 2) & (missed < 0.99 * search.halted[1])
    begun = probing.begun(search, now.outlook, now.form)
    return search._replace(
        probes=select(halts & now.is_feasible, begun, search.probes),
        retries=jnp.where(halts, jnp.where(has_gained, 0, search.retries + 1), search.retries),
        halted=jnp.where(
            halts, jnp.minimum(jnp.stack([value, missed]), search.halted), search.halted
        ),
    )


def _stiffness(search: Search) -> Array:
    return jnp.maximum(search.probes.stiffness, search.model.stiffness) * search.model.unit


def _size(search: Search, now: Situation) -> Array:
    """The larger of the two measures of f, for tests that only have to catch gross faults."""
    return abs(search.current.values[0]) + now.outlook.lengths[0]


def _is_optimal(search: Search, now: Situation, left: Array, negligible: Array) -> Array:
    """Whether the model, with the measured curvature, keeps the promise.

    `left` is the gradient that the measured directions do not explain.
    """
    probes, unit = search.probes, search.model.unit
    counts = gain_that_counts(search, now.known, now.tolerance)
    # Directions that were not measured may be as soft as the softest that was.
    is_covered = (probes.measured >= probes.freedom) | (left <= negligible)
    is_covered |= left**2 * unit <= counts * probes.least_curvature
    # Rounding can keep a search from settling. Once going on has gained nothing, that is excused.
    is_excused = (search.retries > 0) & (now.outlook.gain <= counts)
    # At a corner, the differences show a huge curvature, and so a gain that is too small.
    most = 10 * now.tolerance**0.5 * _size(search, now)
    most += _PROMISE * resolution() * _stiffness(search)
    is_smooth = length(now.outlook.residual) * unit <= most
    return is_smooth & ((_is_settled(now, _PROMISE) & is_covered) | is_excused)


def _curves_down(search: Search, now: Situation, noise: float) -> Array:
    """Whether a curvature is negative by enough to matter, and by `noise` times the greatest."""
    flat = 3 * now.tolerance**0.5 * now.known.scale / search.model.unit
    return search.probes.least_curvature < -flat - noise * search.probes.stiffness


def _is_best(search: Search, now: Situation, margin_cost: Array) -> Array:
    """Whether no earlier point was better, except through a smaller margin or through rounding."""
    (x, values), model = search.current, search.model
    slack = gain_that_counts(search, now.known, now.tolerance) + 100 * margin_cost
    slack += now.known.rounding * resolution() / epsilon()
    slack += 100 * epsilon() * (search.probes.response * (x / model.sizes) ** 2).sum() * model.unit
    return (search.best_rank > 0) | (values[0] <= search.best.values[0] + slack)


def _decision(
    search: Search,
    now: Situation,
    halts: Array,
    has_stalled: Array,
    has_measured: Array,
    is_optimal: Array,
    growth: Array,
) -> _Decision:
    probes, retries, grows = search.probes, search.retries, (growth > 1).any()
    looks = has_measured & is_optimal & ~grows & probing.is_worth_a_look(probes)
    looks |= (probes.stage == Stage.LOOK_AHEAD) & ~probes.found_better
    is_checked = (has_measured | (probes.stage >= Stage.LOOK_AHEAD)) & ~looks

    # Negative curvature that no look confirms gets one try from a point beside the saddle.
    is_doubtful = probes.found_better | _curves_down(search, now, 10 * resolution())
    leaves = is_optimal & is_doubtful & (retries == 0)
    is_saddle = _curves_down(search, now, 30 * probing.spacing()) & ~now.outlook.is_at_edge
    margin_cost = (search.step.multipliers * search.margins).sum() * search.model.unit
    is_best = _is_best(search, now, margin_cost)
    is_sound = is_best & ~is_saddle & (margin_cost <= now.tolerance**0.5 * _size(search, now))
    converges = is_checked & is_optimal & is_sound & ~grows & ~leaves

    goes_on = ((halts & ~now.is_feasible) | is_checked) & ~converges
    gets_stuck = goes_on & (retries >= _MOST_RETRIES) & ~grows
    returns = goes_on & is_checked & is_optimal & ~is_best & ~gets_stuck
    # After a check that found a gain, the search keeps the curvature that it has measured.
    keeps_model = now.is_feasible & ~is_optimal & ~(has_stalled & (retries > 0)) & ~gets_stuck
    is_jump = goes_on & ~keeps_model
    flags = (looks, is_checked, converges, goes_on, gets_stuck, is_jump, grows, leaves, returns)
    return _Decision(*stored_flags(*flags))


def _has_flat_constraint(search: Search, form: Form) -> Array:
    sizes = jnp.maximum(search.model.sizes, search.first_sizes)
    return is_violated_and_flat(search.current.values, search.jacobian, sizes, form).any()


def _jump(search: Search, now: Situation, decision: _Decision) -> Array:
    """The move to the point from which the search starts afresh."""
    probes, x = search.probes, search.current.x
    aside = jnp.where(probes.found_better, probing.probe_move(probes), probing.beside(search))
    # An infeasible standstill may be a saddle of the violation, which any nudge would leave.
    nudges = ~(now.is_feasible | decision.gets_stuck | _has_flat_constraint(search, now.form))
    move = jnp.where(nudges, probing.LOOK * probing.seeded_direction(len(x), search.retries), 0)
    move = jnp.where(now.is_feasible & decision.leaves, aside, move)
    return jnp.where(decision.returns, (search.best.x - x) / search.model.sizes, move)


def _status(search: Search, now: Situation, decision: _Decision, was_stepping: Array) -> Array:
    (x, values), known, lengths = search.current, now.known, now.outlook.lengths
    has_run_off = (abs(x) > _RUNAWAY[x.dtype.name] * search.first_sizes).any()
    has_fallen_off = now.is_feasible & (values[0] < -(jnp.finfo(x.dtype).max ** 0.8))
    has_ended = decision.converges | has_run_off | has_fallen_off
    has_ended |= now.is_feasible & (decision.gets_stuck | (was_stepping & (search.steps_left <= 0)))
    has_ended |= search.progress.steps_left - search.steps_left > PATIENCE
    has_ended |= search.steps_left <= -_FINISHING_STEPS

    # A problem is unbounded if f has fallen far, and still falls as fast with each factor by which
    # x comes nearer to infinity, or to the pole at which the search is stuck.
    fall = search.first_value - values[0]
    slopes = abs(search.jacobian[0]) * search.model.sizes
    is_at_zero = (abs(x) < resolution() / 1e4 * search.first_sizes).all()
    at_pole = jnp.where(is_at_zero, abs(search.jacobian[0] * x).sum(), 0)
    at_pole += 10 * search.is_stuck * (slopes * known.grain).sum()
    pace = jnp.where(has_run_off, known.terms[0], at_pole * ~decision.converges)
    is_unbounded = (pace > 1e-3 * fall) & (fall > 5 * search.first_slope) & (search.best_rank < 2)
    is_unbounded &= (violations(values[1:], now.form) <= 1e-3 * lengths[1:]).all()
    is_level = (lengths[0] + _stiffness(search) <= 1e3 * known.rounding) & (fall <= known.rounding)
    cases = [
        (is_unbounded | has_fallen_off, Status.UNBOUNDED),
        (decision.converges & is_level & (search.probes.measured > 0), Status.NO_SLOPE),
        (decision.converges, Status.CONVERGED),
        (_has_flat_constraint(search, now.form) & (search.best_rank == 2), Status.NO_SLOPE),
        (search.best_rank == 2, Status.INFEASIBLE),
        (search.is_stuck | has_run_off, Status.STALLED),
    ]
    status: Any = Status.STEP_LIMIT
    for holds, case in reversed(cases):
        status = jnp.where(holds, case, status)
    return jnp.where(has_ended, status, search.status)
