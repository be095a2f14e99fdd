"""The least power that meets every stream's rate at its outage target.

The search is over the beams' directions alone, since `allocate` gives the best powers for any.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import budgets, filters
from jaxoutage._design.objectives import base
from jaxoutage._design.objectives.allocation import Allocation, Effort, allocate
from jaxoutage._design.problem import Problem, Solution, Value
from jaxoutage._design.result import Design
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._numerics.lanes import abs2, largest, total
from jaxoutage._numerics.smoothness import first_order_only, without_derivative
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import sinr_terms
from jaxoutage._outage.moments import Moments, rough_sinr
from jaxoutage.quadform._core import Method

# Each SINR is aimed this share too high, so that rounding cannot lift an outage above ε.
_MARGIN = {"float32": 2e-4, "float64": 1e-9}
_GUIDING, _CLIMBING = Effort(5, 0.1), Effort(6, 0.01)
_MOST_STEPS = 40
# A score is −log power. Beams over a cap rank below all those, and beams out of reach lower still.
_OVER_CAP, _OUT_OF_REACH = 1e3, 1e6
# The price of passing a cap, in log power for each unit of log excess.
_PENALTY = 30.0
# Users that are hard to tell apart need deep nulls, and far more power than the noise suggests.
# So the first start is zero forcing, and others lie on the way to it.
_ZERO_FORCING_NOISE = 1e-9
_START_NOISES = (1.0, 1.0, 1.0, 1e-2, 1.0, 1e-4, 1.0, 1e-6)


@dataclass(frozen=True)
class LeastPower(base.Objective):
    """−log Σ p. Its hint and its `Value.streams` are the streams' powers p."""

    directions_given: bool = False

    def value(self, problem: Problem, beams: LaneBeams, method: Method, hint: Array) -> Value:
        found = _exact_allocation(problem, beams, method, hint, None)
        excess = largest(_log_excess(problem, found.powers))
        score = jnp.where(excess > 0, -_OVER_CAP * (1 + excess), -_log_total(problem, found.powers))
        missed = (found.shortfall > 0) | ~found.settled
        return Value(jnp.where(missed, -_OUT_OF_REACH * (1 + found.shortfall), score), found.powers)

    def loss(
        self, problem: Problem, beams: LaneBeams, method: Method, sharpness: Array, hint: Array
    ) -> tuple[Array, Array]:
        found = _exact_allocation(problem, beams, method, hint, _CLIMBING)
        return self._loss(problem, found, sharpness), found.powers

    def guide(self, problem: Problem, beams: LaneBeams, hint: Array) -> tuple[Array, Array]:
        found = allocate(
            lambda amplitudes, confidence: rough_sinr(Moments.of(amplitudes), confidence),
            Amplitudes.of(problem.channel, beams),
            _target(problem.rate),
            problem.eps,
            hint,
            _GUIDING,
        )
        return self._loss(problem, found, base.GUIDE_SHARPNESS), found.powers

    def report(self, problem: Problem, found: Solution, method: Method) -> Design:
        assert found.value is not None and found.history is not None
        layout, rate = problem.channel.layout, _wanted(problem, found.beams)
        met = found.value.score > -_OVER_CAP
        powers = _with_derivatives(method, problem, found.beams, found.value.streams)
        beams = found.beams._replace(tx=found.beams.tx * _root(powers)[:, :, None])
        if problem.cap is not None:
            cap = jnp.where(met, jnp.inf, problem.cap)
            capped = budgets.within_budget(layout, lax.stop_gradient(beams), lax.stop_gradient(cap))
            beams = beams._replace(tx=jnp.where(met, beams.tx, capped.tx))

        # Judged afresh, from the beams as they are returned.
        terms = sinr_terms(Amplitudes.of(problem.channel, beams))
        outage = jnp.exp(exact.log_outage(terms, rate, method))
        feasible = met & (outage <= problem.eps).all((0, 1))
        converged = found.converged & feasible
        # With no noise, any power that works can be halved.
        known = ~jnp.isnan(found.history[-1] + total(total(outage)))
        known &= ((problem.channel.noise > 0) | (largest(rate, 1) == 0)).all(0)

        def reported(value: Array, good: Array, has_derivative: Array) -> Array:
            value += jnp.where(known, jnp.where(good, 0, jnp.inf), jnp.nan)
            value = first_order_only(value, known)
            return without_derivative(value, value, ~(has_derivative & good & known))

        spent = budgets.spent(layout, powers)
        whole = each = feasible
        if not self.directions_given:
            # The envelope theorem covers the total alone, and only at a minimum inside the caps.
            free = largest(_log_excess(problem, powers)) < -0.01 * self.has_corners(problem)
            whole = converged & free
            each, beams = whole & (len(spent) == 1), lax.stop_gradient(beams)
        history = jnp.exp(-found.history) * lax.stop_gradient(_reference(problem))
        history = jnp.where(found.history > -_OVER_CAP, history * (total(total(rate)) > 0), jnp.inf)
        return Design(
            beams=beams.as_columns(),
            rates=rate,
            outage=_unknown(outage, known, feasible),
            sum_rate=total(total(rate)),
            converged=converged & known,
            history=jnp.where(known, history, jnp.nan),
            power=reported(spent, feasible, each),
            total_power=reported(total(spent), feasible, whole),
            feasible=feasible & known,
            signal=layout.signal,
            serving=layout.serving,
        )

    def has_corners(self, problem: Problem) -> bool:
        # A lone transmitter's cap cannot move the optimum. It only says whether that is feasible.
        return problem.cap is not None and len(problem.cap) > 1

    def guide_score(self, loss: Array) -> Array:
        return -loss

    def has_settled(self, old: Array, new: Array, tolerance: Array | float) -> Array:
        # Out of reach, give up when a round closes less than a hundredth of the gap.
        least_gain = jnp.maximum(tolerance * jnp.maximum(abs(new), 1), (-new - _OUT_OF_REACH) / 100)
        return ~(new - old > least_gain)

    def first_hint(self, problem: Problem) -> Array:
        return jnp.zeros_like(problem.rate)

    def start_channel(self, problem: Problem) -> LaneChannel:
        """Each user at about the SNR it needs, as in the uplink that is dual to a downlink."""
        channel = problem.channel
        gain = 2 * largest(_target(problem.rate), 1) / _mean_gain(channel)
        return channel._replace(
            estimate=channel.estimate * jnp.sqrt(gain)[:, None, None, None],
            error=channel.error * gain[:, None],
            noise=jnp.ones_like(channel.noise),
        )

    def start_noise(self, number: int) -> float:
        return _START_NOISES[number % len(_START_NOISES)] if number else _ZERO_FORCING_NOISE

    def _loss(self, problem: Problem, found: Allocation, sharpness: Array | float) -> Array:
        loss = _log_total(problem, found.powers)
        if self.has_corners(problem):
            excess = jax.nn.softplus(sharpness * _log_excess(problem, found.powers))
            loss += _PENALTY * total(excess) / sharpness
        # Its value ranks, and its slope stays of the size of the others'.
        miss = found.shortfall + lax.stop_gradient(
            _OUT_OF_REACH * (1 + found.shortfall) - found.shortfall
        )
        return jnp.where(found.shortfall > 0, miss, loss)


def _exact_allocation(
    problem: Problem, beams: LaneBeams, method: Method, guess: Array, effort: Effort | None
) -> Allocation:
    """With no `effort`, to within the margin."""

    def sinr_of(amplitudes: Amplitudes, eps: Array) -> Array:
        return jnp.expm1(exact.LOG2 * exact.rates(sinr_terms(amplitudes), eps, method))

    margin = _MARGIN[guess.dtype.name]
    target = _target(_wanted(problem, beams)) * (1 + margin)
    effort = effort or Effort(_MOST_STEPS, max(margin / 2, 1e-7))
    unit = Amplitudes.of(problem.channel, beams)
    return allocate(sinr_of, unit, target, problem.eps, guess, effort)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(method: Method, problem: Problem, beams: LaneBeams, powers: Array) -> Array:
    """The powers as found, with derivatives that cost nothing until they are taken."""
    return powers


@_with_derivatives.defjvp
def _with_derivatives_jvp(method: Method, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def powers(problem: Problem, beams: LaneBeams) -> Array:
        return _exact_allocation(problem, beams, method, primals[2], None).powers

    value, change = jax.jvp(powers, primals[:2], tangents[:2])
    return primals[2] + jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0), change


def _wanted(problem: Problem, beams: LaneBeams) -> Array:
    """The rates of the streams that exist: one that a user lacks has neither beam."""
    return jnp.where(total(abs2(beams.tx), 2) + total(abs2(beams.rx), 2) > 0, problem.rate, 0)


def _target(rate: Array) -> Array:
    return jnp.expm1(exact.LOG2 * jnp.minimum(rate, jnp.finfo(rate.dtype).maxexp / 4))


def _mean_gain(channel: LaneChannel) -> Array:
    """E ‖H‖² of each serving link, [K, B], or 1 for a dead one."""
    layout = channel.layout
    entries = max(layout.rx_antennas) * max(layout.tx_antennas)
    gain = entries * (filters.serving_gain(channel) + layout.serving_links(channel.error))
    return jnp.where(gain > 0, gain, 1)


def _reference(problem: Problem) -> Array:
    """A power of the problem's own size, [B], so that scores do not depend on the units."""
    need = total(_target(problem.rate), 1) * problem.channel.noise / _mean_gain(problem.channel)
    return jnp.where(total(need) > 0, total(need), 1)


def _log_total(problem: Problem, powers: Array) -> Array:
    share = total(total(powers)) / _reference(problem)
    return jnp.log(jnp.where(share == 0, 1, share))


def _log_excess(problem: Problem, powers: Array) -> Array:
    """log(power / cap) of each transmitter, [L, B], kept finite."""
    spent = budgets.spent(problem.channel.layout, powers)
    if problem.cap is None:
        return jnp.full_like(spent, -100)
    limits = jnp.finfo(spent.dtype)
    cap = jnp.log(jnp.clip(problem.cap, limits.tiny, limits.max))
    return jnp.where(
        spent > 0, jnp.minimum(jnp.log(jnp.where(spent > 0, spent, 1)) - cap, 100), -100
    )


def _root(powers: Array) -> Array:
    return jnp.where(powers == 0, 0, jnp.sqrt(jnp.where(powers == 0, 1, powers)))


def _unknown(outage: Array, known: Array, feasible: Array) -> Array:
    outage = first_order_only(jnp.where(known, outage, jnp.nan), known)
    return without_derivative(outage, outage, ~feasible)
