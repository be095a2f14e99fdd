"""Table I of Park, Sung, Kim and Poor: set the rates, then lower the outages one beam at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design.baselines import max_sinr
from jaxoutage._design.problem import Problem, Solution, Value
from jaxoutage._design.settings import Settings
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._numerics.lanes import largest, select
from jaxoutage._optimize.descent import Descent, descend, for_lanes, with_gradient
from jaxoutage._optimize.race import Entrants, race
from jaxoutage._optimize.spheres import normalize, smooth_max
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import sinr_terms

ROUNDS = 100

_SWEEPS = 2  # over the transmit beams, in a round
_SHARPNESS = (30.0, 300.0, 3000.0)
_STEPS = 5  # at each sharpness
_WIDTH = 2000
# Stands in for an infinite change of log outage.
_FAR = 1e6


class _Round(NamedTuple):
    beams: LaneBeams
    rates: Array
    first_rates: Array
    met_nan: Array


def search(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """Start from `init`, or else from max-SINR beams. No stream ends below its first rate."""
    layout, objective, draws = problem.channel.layout, settings.objective, problem.eps.shape[-1]
    if init is None:
        init = max_sinr.plain(
            problem, None, key, settings._replace(rounds=max_sinr.ITERATIONS)
        ).beams

    def advance(number: Array, old: Entrants, problem: Problem) -> Entrants:
        beams, met_nan = _lower_outages(problem, old.state, settings, number > 0)
        score, rates = objective.value(problem, beams, jnp.zeros_like(problem.eps))
        first_rates = jnp.where(number > 0, old.state.first_rates, rates)
        # The steps use a coarse integration rule, which can mistake a tiny loss for a gain.
        better = (score > old.score) & (rates >= first_rates).all((0, 1))
        met_nan |= jnp.isnan(score)
        kept = (old.score, old.state.beams, old.state.rates)
        score, beams, rates = select(better, (score, beams, rates), kept)
        stopped = ~(objective.gain(old.score, score) > problem.tolerance)
        return Entrants(score, stopped, _Round(beams, rates, first_rates, met_nan))

    unknown = jnp.full_like(problem.eps, jnp.nan)
    last, history = race(
        advance,
        Entrants.unscored(draws, _Round(normalize(init), unknown, unknown, jnp.zeros(draws, bool))),
        problem,
        survivors=[1],
        rounds=settings.rounds + 1,
        width=layout.lanes_within(_WIDTH),
    )
    converged = last.stopped & ~last.state.met_nan
    return Solution(last.state.beams, converged, Value(last.score, last.state.rates), history[:, 0])


def _lower_outages(
    problem: Problem, state: _Round, settings: Settings, wanted: Array
) -> tuple[LaneBeams, Array]:
    """Steps 2 and 3 of Table I, which change one beam at a time at fixed rates.

    Each transmit beam minimises the worst outage of all streams, and then each receive beam
    minimises the outage of its own stream. Outage counts relative to each stream's ε. Returns the
    beams, and the lanes in which the search met NaN.
    """
    layout, optimizer = problem.channel.layout, for_lanes(settings.optimizer)
    method = settings.objective.method._replace(searching=True)
    users, count, nt, lanes = state.beams.tx.shape
    nr, each_end = state.beams.rx.shape[2], users * count
    log_eps = jnp.log(problem.eps).reshape(each_end, lanes)

    # Both ends' beams go in one list, so that one compiled search serves them all.
    def as_list(side: Array) -> Array:
        widths = ((0, 0), (0, max(nt, nr) - side.shape[2]), (0, 0))
        return jnp.pad(side.reshape(each_end, -1, lanes), widths)

    def as_beams(listed: Array) -> LaneBeams:
        tx, rx = listed.reshape(2, users, count, -1, lanes)
        return LaneBeams(tx[:, :, :nt], rx[:, :, :nr]).masked(layout)

    def improve(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        listed, met_nan = carry
        sending, stream = turn < _SWEEPS * each_end, turn % each_end
        index = jnp.where(sending, stream, each_end + stream)
        counted = (sending | (jnp.arange(each_end) == stream))[:, None]

        def at_sharpness(stage: Array, carry: tuple[Descent, Array, Array]) -> tuple:
            descent, _, worst = carry
            sharpness = jnp.take(jnp.array(_SHARPNESS), stage - 1, mode="clip")

            def loss(beam: Array, _: Array) -> tuple[Array, Array]:
                moved = as_beams(lax.dynamic_update_index_in_dim(listed, beam, index, 0))
                terms = sinr_terms(Amplitudes.of(problem.channel, moved))
                excess = exact.log_outage(terms, state.rates, method).reshape(each_end, lanes)
                excess = jnp.where(counted, jnp.maximum(excess - log_eps, -_FAR), -_FAR)
                return smooth_max(excess, sharpness, axis=0), largest(excess)

            # Stage 0 only evaluates the start. The steps follow the smooth maximum, but the true
            # maximum decides which beam is kept.
            fresh = descent.restart()._replace(met_nan=descent.met_nan)
            descent = descend(
                with_gradient(loss), fresh, optimizer, jnp.where(stage > 0, _STEPS, 1)
            )
            return descent, *select(descent.aux < worst, (descent.point, descent.aux), carry[1:])

        start = Descent.start(listed[index], optimizer, jnp.full(lanes, jnp.inf, float))
        first = (start, start.point, start.aux)
        descent, best, _ = lax.fori_loop(0, len(_SHARPNESS) + 1, at_sharpness, first)
        return lax.dynamic_update_index_in_dim(listed, best, index, 0), met_nan | descent.met_nan

    listed = jnp.concatenate([as_list(side) for side in state.beams])
    turns = jnp.where(wanted, (_SWEEPS + 1) * each_end, 0)
    listed, met_nan = lax.fori_loop(0, turns, improve, (listed, jnp.zeros(lanes, bool)))
    return as_beams(listed), met_nan
