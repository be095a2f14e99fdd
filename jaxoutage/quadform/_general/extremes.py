"""The least of yᴴ M y, and the extremes of a `Quotient`, over y = mean + F z with ‖z‖ ≤ 1.

Here `cov` is F Fᴴ. The least of the form is a trust-region problem. For every λ ≥ max(0, −w),

    Q ≥ yᴴ M y + λ (‖z‖² − 1),    at z = −v / (w + λ),

and the best λ makes this an equality. So a λ that is slightly off errs on the safe side. The
derivatives are those of the bound at a fixed λ.

Where v = 0 at the most negative w, which is called the hard case, the least value has a kink like
that of −|v|, and designs for high SINRs end there. So |v|² is raised by (η w)² wherever w < 0. That
rounds the kink, and can only lower the bound: by at most 2 η √n |w| at the kink, and by the order
of η² away from it. Where the errors can nearly cancel a quotient's numerator, |w| is far larger
than the terms that are left, and η is made smaller to match.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, select, stored
from jaxoutage._numerics.smoothness import with_given_partials
from jaxoutage.quadform._contour.blocks import in_blocks
from jaxoutage.quadform._general import spectrum as sp
from jaxoutage.quadform._general.spectrum import Quadratic, Quotient, Spectrum

_ROUNDING_OF_THE_KINK = 4e-4  # η √n
_MOST_STEPS = 200


def least_value(form: Quadratic) -> Array:
    """The least yᴴ M y, [lanes], and never more. It has exact first derivatives."""
    return with_given_partials(partial(_evaluate, _of_form), form)[0]


def extreme_quotient(side: Array, ratio: Quotient) -> Array:
    """The least value where `side` is 1, and the greatest where it is −1. Likewise safe."""
    steady, radius = ((ratio.signal * x).sum(0) for x in (abs2(ratio.mean), sp.diagonal(ratio.cov)))
    left = jnp.where(radius < steady, 1 - radius / jnp.where(radius < steady, steady, 1), 0)
    softness = jnp.where(side > 0, left**2 + 1e-6, 1) * _softness(ratio)
    return with_given_partials(partial(_evaluate, _of_quotient), side, softness, ratio)[0]


class _Least(NamedTuple):
    """The bound at its best λ, for a form whose size is about 1."""

    form: Spectrum
    value: Array  # less `rounding`
    rounding: Array
    point: Array  # y
    multiplier: Array  # λ
    shares: Array  # w / (w + λ) where w < 0, and 0 elsewhere
    inverse_gaps: Array  # 1 / (w + λ)
    softness: Array  # η²

    @classmethod
    def of(cls, given: Quadratic, softness: Any, root: Array | None = None) -> "_Least":
        form = Spectrum.of(given, root)
        negative, tolerance = jnp.minimum(form.weights, 0), sp.tolerance(form.mean)
        shift, eta = -negative.min(0), softness**0.5
        gaps = stored(form.weights + shift)
        distance = _secular_root(jnp.hypot(abs(form.pulls), eta * negative), gaps)

        # `cov` may hide a variance of `tolerance` times its diagonal, which lowers the bound by
        # hidden / λ. The best λ is then no less than √hidden.
        y = form.point(-form.pulls * _inverse(gaps + distance))
        pushed = sp.times(form.matrix, y)
        hidden = tolerance * abs2(pushed * jnp.sqrt(sp.variances(given.cov))).sum(0)
        distance = jnp.maximum(distance, jnp.sqrt(hidden) - shift)
        multiplier, inverse = shift + distance, _inverse(gaps + distance)
        z, shares = -form.pulls * inverse, negative * inverse
        y = form.point(z)
        value = form.value(y)[0] + multiplier * (abs2(z).sum(0) - 1)
        value -= eta**2 * (negative * shares).sum(0) + hidden * _inverse(multiplier)
        rounding = (sp.magnitude(y) * sp.times(sp.magnitude(form.matrix), form.reach(z))).sum(0)
        rounding = 2 * tolerance * (rounding + multiplier)
        rounding += jnp.where(form.weights > 0, 0, form.rounding).sum(0)
        return cls(form, value - rounding, rounding, y, multiplier, shares, inverse, softness)

    @property
    def by_weights(self) -> Array:
        """The derivative in each w of what rounds the kink."""
        return self.softness * self.shares * (self.shares - 2)

    @property
    def powers(self) -> Array:
        """The derivative in the diagonal of M."""
        return abs2(self.point) + (abs2(self.form.factor) * self.by_weights).sum(1)

    @property
    def partials(self) -> Quadratic:
        """A weight w moves by fᴴ dM f + (M f)ᴴ dcov (M f) / w, where f is its column of F."""
        form, y = self.form, self.point
        heard, pushed = sp.times(form.matrix, y), sp.times(form.matrix, form.factor)
        over_weights = self.softness * (self.shares - 2) * self.inverse_gaps
        over_weights = jnp.where(form.weights < 0, over_weights, 0)
        by_cov = sp.product(pushed * over_weights, sp.adjoint(pushed))
        by_cov -= sp.outer(heard * _inverse(self.multiplier), heard)
        by_matrix = sp.product(form.factor * self.by_weights, sp.adjoint(form.factor))
        return form.partials(heard, by_cov, by_matrix + sp.outer(y, y))


def _evaluate(function: Any, moving: Any, *arguments: Any) -> Any:
    return _in_blocks(function, moving is not None, *arguments)


@partial(jax.jit, static_argnums=(0, 1))
def _in_blocks(function: Any, slopes: bool, *arguments: Any) -> Any:
    value, partials = in_blocks(function, 4 * len(arguments[-1].mean) ** 2)(*arguments)
    return (value,), partials if slopes else None


def _of_form(given: Quadratic) -> tuple[Array, tuple[Quadratic]]:
    scale = sp.inverse_or_one(given.size)
    least = _Least.of(given._replace(matrix=given.matrix * scale), _softness(given))
    by = least.partials
    return least.value / scale, (Quadratic(by.mean / scale, by.cov / scale, by.matrix),)


def _of_quotient(side: Array, softness: Array, ratio: Quotient) -> tuple[Array, tuple]:
    """The x at which the least of side · (N − x D) is 0, by Newton's method (Dinkelbach's).

    That least value is concave in x, so the steps converge from any start.
    """
    (above, below), limits = ratio.means, jnp.finfo(side.dtype)
    # From here on N and D are about 1, and x is relative to their ratio.
    over_above, over_below = sp.inverse_or_one(above), sp.inverse_or_one(below)
    signal, noise = ratio.signal * over_above, ratio.noise * over_below
    interference = ratio.interference * over_below
    start = _start(side, Quotient(ratio.mean, ratio.cov, signal, interference, noise))
    root = sp.pivoted_root(ratio.cov, signal + start * interference)

    def evaluate(x: Array) -> tuple[_Least, Array]:
        form = Quadratic(ratio.mean, ratio.cov, side * (signal - x * interference))
        least = _Least.of(form, softness, root)
        return least, (interference * least.powers).sum(0) + noise

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, x, is_running, found, last = state
        least, slope = evaluate(x)
        excess = least.value - side * x * noise * (1 + side * 4 * limits.eps)
        step = jnp.where(excess == 0, 0, side * excess / slope)
        # Halley's correction, from the last two slopes, saves a third of the steps.
        bend = step * (slope - found[1]) / (2 * slope * (x - last))
        step = jnp.where((steps > 0) & (abs(bend) < 0.25), step / (1 + bend), step)
        proposal = jnp.clip(x + step, 0, jnp.maximum(x, 1) / limits.eps)
        is_close = (abs(step) <= limits.eps**0.65 * x) | (abs(excess) <= least.rounding / 2)
        is_close &= abs(step) <= x / 2
        is_zero = (proposal < limits.eps**2) & ((side > 0) | (x == 0))
        is_infinite = proposal > limits.eps**-2
        proposal = jnp.where(is_zero, 0, jnp.where(is_infinite, jnp.inf, proposal))
        proposal, found = select(is_running, (proposal, (least, slope)), (x, found))
        return steps + 1, proposal, is_running & ~(is_close | is_zero | is_infinite), found, x

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    begun = 0, start, jnp.ones_like(side, bool), blank, start
    _, x, failed, (least, slope), _ = lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & state[2].any(), advance, begun
    )
    unit, by = over_below / over_above, least.partials
    of_weights = by.matrix * over_above, -x * by.matrix * over_below, -x * over_below
    by_softness = -side * (least.form.weights * least.shares).sum(0)
    partials = by_softness, Quotient(by.mean * side, by.cov * side, *of_weights)
    partials = jax.tree.map(lambda y: y * (unit / slope), partials)
    partials = sp.where_lanes((x > 0) & (x < jnp.inf), partials)
    return jnp.where(failed, jnp.nan, x * unit), (jnp.zeros_like(side), *partials)


def _start(side: Array, ratio: Quotient) -> Array:
    """The quotient if each side's amplitude moved by its whole radius, where that is finite."""

    def power(weights: Array, way: Array) -> Array:
        centre, radius = (
            (weights * abs2(ratio.mean)).sum(0),
            (weights * sp.variances(ratio.cov)).max(0),
        )
        return jnp.maximum(jnp.sqrt(centre) + way * jnp.sqrt(radius), 0) ** 2

    below = power(ratio.interference, jnp.maximum(side, 0)) + ratio.noise
    return jnp.where(below > 0, power(ratio.signal, -side) / below, 0)


def _secular_root(lengths: Array, gaps: Array) -> Array:
    """The least d ≥ 0 with ‖lengths / (gaps + d)‖ ≤ 1.

    One over that norm is concave and nearly linear in d, so Newton's steps rise to the root.
    """

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, distance, is_running = state
        inverse = _inverse(gaps + distance)
        squares = (lengths * inverse) ** 2
        norm = squares.sum(0)
        step = (jnp.sqrt(norm) - 1) * norm / (squares * inverse).sum(0)
        step = jnp.where(is_running & (norm > 1), step, 0)
        return steps + 1, distance + step, step > jnp.finfo(step.dtype).eps ** 0.55 * distance

    start = jnp.maximum((lengths - gaps).max(0), 0)
    begun = 0, start, jnp.ones_like(start, bool)
    return lax.while_loop(lambda now: (now[0] < _MOST_STEPS) & now[2].any(), advance, begun)[1]


def _softness(form: Quadratic | Quotient) -> float:
    return _ROUNDING_OF_THE_KINK**2 / len(form.mean)


def _inverse(x: Array) -> Array:
    return jnp.where(x > 0, 1 / x, 0)
