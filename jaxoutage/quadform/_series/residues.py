"""The residue series: Theorem 1 of Park, Sung, Kim and Poor, with a fixed number of terms.

The upper tail is a sum over the poles s = 1 / w of the moment generating function. Take a pole
whose weight w occurs κ times, with the noncentrality λ = Σ b / w, and write y = x / w and
u = 1 − w s. Its share of the upper tail is

    e^(−λ − y) Σ_j λ^j / j! · G[κ − 1 + j],

where G[m] = h[0] + … + h[m], and h[m] is the coefficient of u^m in e^(y u) times the other poles'
factors of the moment generating function. The density has h[m] / w in place of G[m].
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import FEW_LANES, UNROLL_LIMIT, largest, on_cpu, select, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage._numerics.smoothness import first_order_only
from jaxoutage.quadform._form import Form


class Sum(NamedTuple):
    """A truncated sum, which is value · e^log_scale. Its estimated error is on the same scale."""

    value: Array
    error: Array
    log_scale: Array

    def log_of(self, kind: str) -> tuple[Array, Array]:
        """The log of `kind` and its relative error. For "cdf", `self` is the upper tail."""
        value, error = jnp.log(self.value) + self.log_scale, self.error / self.value
        if kind == "cdf":
            error /= jnp.expm1(-value)
            value = jnp.where(value < -1, jnp.log1p(-jnp.exp(value)), jnp.log(-jnp.expm1(value)))
        elif kind == "sf":
            value -= lax.stop_gradient(jnp.maximum(value, 0))  # rounding may pass probability 1
        return value, jnp.where(jnp.isfinite(value) & (error >= 0), error, jnp.inf)

    def log_of_tail(self, upper: Any) -> tuple[Array, Array]:
        """`log_of("sf")` in the lanes `upper`, and `log_of("cdf")` in the others."""
        harmless = select(upper, Sum(*jnp.array([0.5, 0, 0])), self)
        return select(upper, self.log_of("sf"), harmless.log_of("cdf"))


class _Pole(NamedTuple):
    """Terms whose weights are equal up to rounding, merged into one pole."""

    weight: Array
    order: Array  # κ
    noncentrality: Array  # λ
    spread: Array  # the largest relative difference between the merged weights and `weight`


def residue_sum(x: Array, form: Form, terms: int, density: bool) -> Sum:
    """The upper tail or the density, from the positive poles. x must not be below the constant."""
    quick = one_pole_sums(x, form, terms)[density]
    # The one-pole sum can overflow, and has no derivative in a zero weight. The general sum serves
    # for those forms too.
    applies = (has_one_pole(form) & (form.weights > 0) & jnp.isfinite(quick.value)).all()
    return lax.cond(
        applies,
        lambda: one_pole_sums(x, form, terms)[density],
        lambda: many_pole_sum(x, form, terms, terms, density),
    )


def has_one_pole(form: Form) -> Array:
    """Whether all nonzero weights are positive and equal, up to rounding."""
    top = largest(form.weights)
    return ~largest((form.weights != 0) & ~_are_equal(form.weights, top))


def one_pole_sums(x: Array, form: Form, terms: int, unroll: int = 13) -> tuple[Sum, Sum]:
    """The upper tail and the density, by the paper's Corollary 4 for one pole.

    There h[m] = y^m / m!, and every term is positive.

    If `unroll` is at least `terms`, the sum is one kernel. That runs fastest, and compiles slowest.
    """
    pole = _merge(form, form.weights > 0)
    y, rate, extra = (x - form.constant) / pole.weight, pole.noncentrality, pole.order - 1

    # The series starts from h[κ − 1] and G[κ − 1], which this loop builds up.
    def lower_order(carry: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], None]:
        power = jnp.where(m <= extra, carry[0] * y * (1 / m), carry[0])
        return (power, jnp.where(m <= extra, carry[1] + power, carry[1])), None

    # Term j would divide by κ − 1 + j, and XLA makes each division a separate pass over memory. So
    # the sums are kept over a common denominator, the binomial coefficient of κ − 1 + j and j.
    def add_term(carry: tuple[Array, ...], inverse: Array) -> tuple[tuple[Array, ...], None]:
        h, running, tail, density, denominator = carry  # λ^j / j! times h and G, and their sums
        growth = 1 + extra * inverse
        h *= rate * y * inverse**2
        running = running * (rate * inverse * growth) + h
        sums = tail * growth + running, density * growth + h
        return (h, running, *sums, denominator * growth), None

    one = jnp.ones_like(y)
    orders = jnp.asarray(np.arange(1, len(form.weights)), y.dtype)
    h, running = lax.scan(lower_order, (one, one), orders, unroll=UNROLL_LIMIT)[0]
    start: tuple[Array, ...] = (h, running, running, h, one)
    inverses = jnp.asarray(1 / np.arange(1, terms), y.dtype)
    unroll = 1 if y.size <= FEW_LANES else unroll if on_cpu() else 40
    h, running, tail, density, denominator = lax.scan(add_term, start, inverses, unroll=unroll)[0]
    rounding = _inexactness(pole, y, terms + x / pole.weight)

    def summed(value: Array, last: Array, ratio: Array, log_scale: Array) -> Sum:
        # Without the barrier, XLA would rewrite error / value, a quotient of two quotients, with
        # products. Those can overflow, and the error would then look like 0.
        both = Pair(value, lax.stop_gradient(last)) * (1 / denominator)
        packed = lax.optimization_barrier(both.packed())
        value, last = packed.real, packed.imag
        error = abs(last) * _geometric(abs(rate) / terms * ratio) + value * rounding
        return Sum(value, lax.stop_gradient(error), log_scale)

    ratio = y / (extra + terms)
    of_density = summed(density, h, ratio, -rate - y - jnp.log(pole.weight))
    return summed(tail, running, ratio + 1, -rate - y), of_density


def many_pole_sum(x: Array, form: Form, terms: Array | int, most: int, density: bool) -> Sum:
    """Theorem 1 for any weights. `terms` may be traced, up to `most`.

    We also run the same recursion on absolute values. This majorant of the series bounds both the
    terms that are left out and the rounding in those that are summed.
    """
    count = form.weights.shape[0]
    poles = _distinct_poles(form)
    live = poles.order > 0
    weight = jnp.where(live, poles.weight, 1)
    y, rate = (x - form.constant) / weight, poles.noncentrality

    # The axes are [other, pole]. At a pole of weight w, another term of weight w′ is the factor
    # (1 − a u)^−κ exp(β (1 − u) / (1 − a u)) / (1 − w′/w)^κ. Terms with w′ ≤ 0 are never merged.
    known, single = (form.weights == 0)[:, None], (form.weights <= 0)[:, None]
    itself = np.eye(count, dtype=bool).reshape((count, count) + (1,) * x.ndim)
    acts = live & ~itself & (live[:, None] | single)
    other_weight = jnp.where(acts, jnp.where(single, form.weights[:, None], weight[:, None]), 0)
    other_order = jnp.where(acts, jnp.where(single, 1, poles.order[:, None]), 0)
    other_power = jnp.where(
        acts, jnp.where(single, form.powers[:, None], (rate * weight)[:, None]), 0
    )
    separation = weight - other_weight
    a, beta = -other_weight / separation, other_power / separation
    # A constant term was already taken out of y. It stays here for the derivative in its weight.
    shift = jnp.where(known, -beta * a, beta)
    linear = beta * a - shift
    logs = shift - other_order * jnp.log(abs(separation) / weight)
    sign = 1 - 2 * (total(jnp.where(separation < 0, other_order, 0)) % 2)

    def with_majorant(signed: Array, bound: Array | None = None) -> Array:
        return jnp.stack([signed, lax.stop_gradient(abs(signed) if bound is None else bound)])

    sums, last, ratio, log_norm = _recur(
        with_majorant(y + total(linear), y + total(abs(linear))),
        with_majorant(a),
        with_majorant(a * other_order),
        with_majorant(a * beta * (a - 1)),
        with_majorant(rate),
        poles.order,
        terms,
        most,
        density,
    )
    log_scale = log_norm + total(logs) - rate - y - (jnp.log(weight) if density else 0)
    log_scale = jnp.where(live, log_scale, -jnp.inf)
    top = lax.stop_gradient(largest(log_scale))
    # The rounding of a weight is magnified in each factor by how close the two poles are.
    closeness = total((other_order + abs(shift)) * (1 + abs(a)) + abs(logs))
    merged = _inexactness(poles, y, terms + x / weight + closeness)
    merged += largest(poles.spread) ** 2 * closeness**2
    error = jnp.log(last * _remainder(ratio, terms) + sums[1] * merged) + (log_scale - top)
    return Sum(
        total(sign * sums[0] * jnp.exp(log_scale - top)),
        lax.stop_gradient(total(jnp.where(live, jnp.exp(error), 0))),
        top,
    )


def _recur(
    linear: Array,
    a: Array,
    simple: Array,
    double: Array,
    rate: Array,
    order: Array,
    terms: Array | int,
    most: int,
    density: bool,
) -> tuple[Array, Array, Array, Array]:
    """The paper's derivative recursion, on Taylor coefficients and in one pass.

    The recursion is m h[m] = Σ_k c[k] h[m − k]. Each other pole adds multiples of a^k and of
    k a^k to c[k], so two running sums for each pole replace the convolution. The state
    includes the factor λ^j / j!, and is scaled down whenever it passes 1, so it cannot overflow.
    Along the first axis lie the series and its majorant.

    Returns:
        The two sums; the majorant's last term; the ratio of its next term to that one; and the log
        of the factor by which all were scaled down.
    """

    def step(state: tuple[Array, ...], m: Array) -> tuple[tuple[Array, ...], None]:
        h, running, geometric, ramp, sums, last, ratio, log_norm = state
        j = m - order + 1
        counted = (j >= 0) & (j < terms)
        term = h if density else running
        sums += jnp.where(counted, term, 0)
        last = jnp.where(counted, term[1], last)

        both = geometric + ramp
        geometric, ramp = h[:, None] + a * geometric, h[:, None] + a * both
        h = (linear * h + total(simple * geometric + double * both, 1)) / (m + 1)
        running += h
        weight = jnp.where(j < 0, 1, jnp.where(counted, rate / jnp.maximum(j + 1, 1), 0))
        following = lax.stop_gradient(weight * (h if density else running))[1]
        ratio = jnp.where(counted, following / jnp.where(last > 0, last, 1), ratio)

        norm = lax.stop_gradient(jnp.maximum(weight[1] * running[1], 1))
        weight /= norm
        carried = (
            h * weight,
            running * weight,
            geometric * weight[:, None],
            ramp * weight[:, None],
        )
        return (*carried, sums / norm, last / norm, ratio, log_norm + jnp.log(norm)), None

    one, zero, none = jnp.ones_like(linear), jnp.zeros_like(order), jnp.zeros_like(a)
    state: tuple[Array, ...] = (one, one, none, none, 0 * one, zero, zero, zero)
    state, _ = lax.scan(step, state, jnp.arange(most + order.shape[0] - 1, dtype=order.dtype))
    last, ratio, log_norm = lax.stop_gradient(state[5:])
    return state[4], last, ratio, log_norm


def _distinct_poles(form: Form) -> _Pole:
    """One pole for each group of equal weights, held by its first member. The rest get order 0."""
    weights = form.weights
    index = jnp.arange(len(weights)).reshape((-1,) + (1,) * (weights.ndim - 1))
    equal = _are_equal(weights[:, None], weights)
    first = jnp.argmax(equal, axis=1)
    members = (first[:, None] == index) & (weights > 0)[:, None]
    return _merge(Form(weights[:, None], form.powers[:, None]), members)


def _merge(form: Form, members: Array) -> _Pole:
    """The pole that matches the terms `members` to first order in their weights' differences.

    A plain average of the weights would give the right value, but the same derivative in each
    weight. The true one depends on that term's own mean power. So we weight the average by mean
    power, and add each weight's offset from that average to λ.
    """
    order = total(members.astype(form.weights.dtype))
    weights = first_order_only(form.weights * members, members & (order > 1))
    powers = jnp.where(members, form.powers, 0)
    power = total(powers)
    top = lax.stop_gradient(jnp.where(order > 0, largest(weights), 1))
    has_mean = power > jnp.finfo(top.dtype).eps * top
    shares = lax.stop_gradient(jnp.where(has_mean, powers, members))
    excess = jnp.where(members, weights - top, 0) * (1 / top)
    centre = total(shares * excess) / jnp.where(order > 0, total(shares), 1)
    offsets = jnp.where(members, excess - centre, 0)
    weight = top + top * centre
    spread = lax.stop_gradient(largest(abs(offsets)))
    return _Pole(weight, order, (power + top * total(offsets)) / weight, spread)


def _are_equal(a: Array, b: Array) -> Array:
    """Whether two weights are close enough to be merged into one pole.

    Merging them costs about one rounding error, while their separate residues would cancel badly.
    """
    limits, larger = jnp.finfo(a.dtype), jnp.maximum(a, b)
    # Near the smallest float a difference is flushed to zero, so there the two must be identical.
    is_resolved = (larger > 4 * limits.tiny / limits.eps) | (a == b)
    return is_resolved & (abs(a - b) <= np.sqrt(limits.eps) * larger)


def _remainder(ratio: Array, terms: Array | int) -> Array:
    """A bound on the sum of the terms left out, as a multiple of the last term kept.

    `ratio` is the next term over the last. Such ratios fall at least as fast as 1 / j, so both a
    geometric and an exponential series bound the sum.
    """
    return jnp.minimum(_geometric(ratio), jnp.exp(ratio * terms))


def _geometric(ratio: Array) -> Array:
    return jnp.where(ratio < 1, ratio / (1 - ratio), jnp.inf)


def _inexactness(pole: _Pole, y: Array, operations: Array | int) -> Array:
    """The relative error from rounding, mostly in the exponent, and from merging weights."""
    size = pole.order + abs(pole.noncentrality)
    rounding = jnp.finfo(y.dtype).eps * (operations + size)
    return rounding + pole.spread**2 * size * (1 + y) ** 3
