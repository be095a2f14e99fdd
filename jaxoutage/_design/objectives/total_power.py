"""The least power that meets every stream's rate at its outage target:

    minimise    Σ_k ‖w_k‖²
    subject to  Pr{log₂(1 + SINR_k) < rate_k} ≤ ε_k    for every stream k,
                Σ ‖w_k‖² over its streams ≤ cap_l      for every transmitter l.

Write w_k = √p_k v_k with ‖v_k‖ = 1. For any directions v, `allocate` gives the least powers p that
meet the outage constraints, so the search is over the directions alone.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import budgets, filters
from jaxoutage._design.objectives.allocation import Allocation, Effort, allocate
from jaxoutage._design.objectives.base import Objective, Smoothing, with_derivatives
from jaxoutage._design.problem import Problem, Solution, Value, target_sinr
from jaxoutage._design.result import Design, design_of, meets
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._numerics.lanes import abs2, largest, total
from jaxoutage._numerics.smoothness import first_order_only, in_range, without_derivative
from jaxoutage._outage import exact
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage._outage.forms import sinr_terms
from jaxoutage._outage.moments import Moments, rough_sinr

# Target SINRs are raised by at least this fraction, so that rounding cannot lift an outage above ε.
_SINR_MARGIN = {"float32": 2e-4, "float64": 1e-9}
# The search aims this share below a cap, since it may approach the cap from above.
_CAP_MARGIN = {"float32": 5e-4, "float64": 1e-4}
# A score is −log power. These offsets rank beams in three classes: feasible ones first, then those
# that exceed a cap, and last those that miss their targets at any power.
_OVER_CAP, _OUT_OF_REACH = 1e3, 1e6
# The limit on a cap's Lagrange multiplier, or price: log total power per unit of log(power / cap).
_MOST_CAP_PRICE = 1e3


class LeastPower(Objective):
    """−log Σ p. Its `per_stream` results are the powers p."""

    def evaluate(
        self, problem: Problem, beams: LaneBeams, guess: Array, smoothing: Smoothing, margin: Array
    ) -> tuple[Array, Value]:
        unit, least = Amplitudes.of(problem.channel, beams), _SINR_MARGIN[guess.dtype.name]
        target = target_sinr(self._rates(problem, beams))
        rounding = _rounding(*lax.stop_gradient((problem.channel, unit, target)))
        target *= 1 + least + rounding + margin

        def sinr_of(amplitudes: Amplitudes, eps: Array, aim: Array) -> Array:
            rates = exact.rates(sinr_terms(amplitudes), eps, self.method, aim)
            return jnp.expm1(exact.LOG2 * rates)

        effort = Effort(40, max(least / 2, 1e-7))
        found = allocate(sinr_of, unit, target, problem.eps, guess, effort)
        excess = largest(_log_excess(problem, found.powers))
        score = jnp.where(excess > 0, -_OVER_CAP * (1 + excess), -_log_total(problem, found.powers))
        missed = (found.shortfall > 0) | ~found.converged
        score = jnp.where(missed, -_OUT_OF_REACH * (1 + found.shortfall), score)
        return self._loss(problem, found, smoothing), Value(score, found.powers)

    def rough_loss(self, problem: Problem, beams: LaneBeams, guess: Array) -> tuple[Array, Array]:
        def sinr_of(amplitudes: Amplitudes, *_: Array) -> Array:
            return rough_sinr(Moments.of(amplitudes), problem.eps)

        unit = Amplitudes.of(problem.channel, beams)
        found = allocate(sinr_of, unit, target_sinr(problem.rate), None, guess, Effort(5, 0.1))
        return self._loss(problem, found, Smoothing()), found.powers

    def multiplier_count(self, problem: Problem) -> int:
        # A lone transmitter's cap cannot move the optimum. It only says whether that is feasible.
        return 0 if problem.cap is None or len(problem.cap) == 1 else len(problem.cap)

    def next_multipliers(
        self, problem: Problem, per_stream: Array, smoothing: Smoothing
    ) -> tuple[Array, Array]:
        excess, prices = _cap_prices(problem, per_stream, smoothing)
        # While a cap is exceeded, an infinite gap keeps the search going. Once a multiplier has
        # reached its limit, the caps are taken to be infeasible, and the search may stop.
        is_over = largest(excess) > 0.75 * _CAP_MARGIN[excess.dtype.name]
        if_over = jnp.where(largest(prices) < _MOST_CAP_PRICE, jnp.inf, 0)
        return prices, jnp.where(is_over, if_over, total(prices * abs(excess)))

    def report(self, problem: Problem, found: Solution) -> Design:
        assert found.value is not None and found.history is not None
        layout, rate = problem.channel.layout, self._rates(problem, found.beams)
        met = found.value.score > -_OVER_CAP
        powers = with_derivatives(self, problem, found.beams, found.value.per_stream)
        beams = with_powers(found.beams, powers)
        if problem.cap is not None:
            cap = jnp.where(met, jnp.inf, problem.cap)
            capped = budgets.within_budget(layout, *lax.stop_gradient((beams, cap)))
            beams = beams._replace(tx=jnp.where(met, beams.tx, capped.tx))

        # Feasibility is judged afresh, from the beams as they are returned.
        terms = sinr_terms(Amplitudes.of(problem.channel, beams))
        outage = jnp.exp(exact.log_outage(terms, rate, self.method))
        # With no noise, any power that works can be halved, so there is no answer.
        is_valid = ((problem.channel.noise > 0) | (largest(rate, 1) == 0)).all(0)
        is_valid &= ~jnp.isnan(found.history[-1] + total(total(outage)))
        feasible = met & meets(outage, problem.eps).all((0, 1)) & is_valid

        def reported(value: Array, if_infeasible: float, has_derivative: Array) -> Array:
            value += jnp.where(is_valid, jnp.where(feasible, 0, if_infeasible), jnp.nan)
            value = first_order_only(value, is_valid)
            return without_derivative(value, value, ~(has_derivative & feasible))

        spent = budgets.spent(layout, powers)
        of_total = of_each = feasible
        if not self.directions_given:
            # The envelope theorem covers only the total, and only at a minimum inside the caps.
            room = 0.01 if self.multiplier_count(problem) else 0
            of_total = found.converged & (largest(_log_excess(problem, powers)) < -room)
            of_each, beams = of_total & (len(spent) == 1), lax.stop_gradient(beams)
        history = jnp.exp(-found.history) * lax.stop_gradient(_typical_power(problem))
        history = jnp.where(found.history > -_OVER_CAP, history * (total(total(rate)) > 0), jnp.inf)
        return design_of(
            layout,
            Solution(beams, found.converged),
            rate,
            reported(outage, 0, feasible),
            jnp.where(is_valid, history, jnp.nan),
            feasible=feasible,
            power=reported(spent, jnp.inf, of_each),
            total_power=reported(total(spent), jnp.inf, of_total),
        )

    def gain(self, old: Array, new: Array) -> Array:
        return new - old

    def _rates(self, problem: Problem, beams: LaneBeams) -> Array:
        """Among given beams, a stream that has neither a transmit nor a receive beam is absent."""
        if not self.directions_given:
            return problem.rate
        return jnp.where(total(abs2(beams.tx), 2) + total(abs2(beams.rx), 2) > 0, problem.rate, 0)

    def _loss(self, problem: Problem, found: Allocation, smoothing: Smoothing) -> Array:
        loss = _log_total(problem, found.powers)
        # The augmented Lagrangian of the caps. Its derivative in each excess is that cap's price.
        if self.multiplier_count(problem):
            excess, prices = _cap_prices(problem, found.powers, smoothing)
            change = prices - smoothing.multipliers
            loss += total(prices * excess - change**2 / (2 * _stiffness(smoothing)))
        # The large offset ranks these beams below all feasible ones. It has no gradient, so the
        # step stays a normal size.
        offset = lax.stop_gradient(_OUT_OF_REACH * (1 + found.shortfall) - found.shortfall)
        return jnp.where(found.shortfall > 0, found.shortfall + offset, loss)


def is_hopeless(old_loss: Array, new_loss: Array) -> Array:
    """Whether the targets are out of reach, and the last round closed under 1% of the gap."""
    gap = new_loss - _OUT_OF_REACH
    return (gap > 0) & ~(old_loss - new_loss > gap / 100)


def with_powers(directions: LaneBeams, powers: Array) -> LaneBeams:
    is_off = powers == 0
    amplitudes = jnp.where(is_off, 0, jnp.sqrt(jnp.where(is_off, 1, powers)))
    return directions._replace(tx=directions.tx * amplitudes[:, :, None])


def _rounding(channel: LaneChannel, unit: Amplitudes, target: Array) -> Array:
    """The share by which rounding the beams may move each SINR, [K, 1, B].

    It matters for nearly parallel users, who hear the small difference of large amplitudes.
    """
    noise = in_range(channel.noise)[:, None]
    gain = Moments.of(unit).signal
    power = in_range(total(total(jnp.where(gain > 0, target * noise / gain, 0))))
    largest_snr = abs2(channel.estimate).sum((1, 2, 3))[:, None] / noise * power
    return jnp.minimum(jnp.finfo(noise.dtype).eps * jnp.sqrt(largest_snr), 1e-2)


def _cap_prices(problem: Problem, powers: Array, smoothing: Smoothing) -> tuple[Array, Array]:
    """Each transmitter's log(power / cap) plus the margin, and its updated Lagrange multiplier."""
    excess = _log_excess(problem, powers) + _CAP_MARGIN[powers.dtype.name]
    prices = jnp.clip(smoothing.multipliers + _stiffness(smoothing) * excess, 0, _MOST_CAP_PRICE)
    return excess, lax.stop_gradient(prices)


def _stiffness(smoothing: Smoothing) -> Array:
    """The curvature of the penalty. Moving a little power between cells can cost a lot in total."""
    return smoothing.sharpness**2 / 3


def _typical_power(problem: Problem) -> Array:
    """A power of the problem's own size, [B], so that scores do not depend on the units."""
    channel = problem.channel
    need = total(total(target_sinr(problem.rate), 1) * channel.noise / filters.mean_gain(channel))
    return jnp.where(need > 0, need, 1)


def _log_total(problem: Problem, powers: Array) -> Array:
    share = total(total(powers)) / _typical_power(problem)
    return jnp.log(jnp.where(share == 0, 1, share))


def _log_excess(problem: Problem, powers: Array) -> Array:
    """log(power / cap) of each transmitter, [L, B], kept finite."""
    spent = budgets.spent(problem.channel.layout, powers)
    if problem.cap is None:
        return jnp.full_like(spent, -100)
    limits = jnp.finfo(spent.dtype)
    cap = jnp.log(jnp.clip(problem.cap, limits.tiny, limits.max))
    excess = jnp.log(jnp.where(spent > 0, spent, 1)) - cap
    return jnp.where(spent > 0, jnp.minimum(excess, 100), -100)
