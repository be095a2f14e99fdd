"""Weighted MMSE beams, after Shi, Razaviyayn, Luo and He, averaged over the channel's errors."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import budgets, filters
from jaxoutage._design.baselines import precoders
from jaxoutage._design.problem import Problem, Solution
from jaxoutage._design.settings import Settings
from jaxoutage._model.lanes import LaneBeams
from jaxoutage._numerics.lanes import abs2, inner, total

ITERATIONS = 200


def search(problem: Problem, init: LaneBeams | None, key: Array, settings: Settings) -> Solution:
    """Block descent on the weighted mean squared error, within each transmitter's budget.

    Without a budget, every beam keeps unit norm.
    """
    channel, budget = precoders.with_stand_ins(problem.channel), problem.budget
    start = precoders.svd(channel) if init is None else init
    start = budgets.within_budget(channel.layout, start, budget, fill=init is None)
    back = filters.reciprocal(channel, 0.0)

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tx = carry[0]
        rx = filters.receive_filters(channel, tx)
        error = 1 - inner(rx.conj(), filters.wanted_at_users(channel, tx), -2).real
        root_weight = lax.rsqrt(jnp.maximum(error, jnp.finfo(error.dtype).eps))[:, :, None]
        quadratic = filters.covariance(back, rx * root_weight)
        linear = filters.wanted_at_transmitters(channel, rx * root_weight**2)
        new = channel.layout.by_user(_constrained_minimum(quadratic, linear, budget))
        return filters.unit_or(tx, new) if budget is None else new, tx

    tx, before = lax.fori_loop(0, settings.rounds, step, (start.tx, start.tx))
    rx = filters.unit_or(start.rx, filters.receive_filters(channel, tx))
    return Solution(LaneBeams(tx, rx), filters.is_still(before, tx))


def _constrained_minimum(quadratic: Array, linear: Array, budget: Array | None) -> Array:
    """Minimise Σ vᴴ quadratic v − 2 Re vᴴ linear over beams v, within `budget` or at unit norm.

    The answer is (quadratic + μ)⁻¹ linear, for the multiplier μ that meets the constraint.
    """
    values, vectors = filters.eigenvectors(quadratic)
    parts = inner(vectors.conj()[:, None], linear[:, :, None], -2)  # [L, n, N, B]
    # On the sphere μ may be negative, down to minus the least eigenvalue.
    values = (values - values[:, :1] if budget is None else jnp.maximum(values, 0))[:, None]

    allowed = 1 if budget is None else jnp.where(budget > 0, budget, 1)[:, None, None]

    def spent(x: Array) -> Array:
        power = total(x, 2)[:, :, None]
        return power if budget is None else total(power, 1)[:, None] / allowed

    size = spent(abs2(parts))
    eps = jnp.finfo(size.dtype).eps
    most = jnp.sqrt(jnp.where(size > 0, size, 1))
    parts, values = parts * (1 / most), values / most

    def newton(_: int, shift: Array) -> Array:
        # 1 / ‖v‖ is concave in μ, so steps from below rise to the root and never pass it.
        shares = abs2(parts) / (values + shift) ** 2
        power, slope = spent(shares), spent(shares / (values + shift))
        over = power > 1
        step = power * (jnp.sqrt(jnp.where(over, power, 1)) - 1) / jnp.where(over, slope, 1)
        return shift + step

    shift = lax.fori_loop(0, 12, newton, jnp.full_like(size, eps**0.75))
    beams = inner((parts * (1 / (values + shift)))[:, :, :, None], vectors[:, None], 2)
    return beams * lax.rsqrt(jnp.maximum(spent(abs2(beams)), 1))
