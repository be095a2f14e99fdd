"""A `Form` under an exponential tilt, and the tilt that is the saddle point.

Tilting by e^(c Q) turns a term (w, b) into (w r, b r²), where r = 1 / (1 − w c). At the saddle
point of E e^(s (Q − x)) / s, the mean of the tilted form is x + 1 / c.

The form is mirrored if need be, so that x lies above its mean and c is positive. We write
c = 1 / (top + d), where top is the largest weight, or 0 if no weight is positive. Far out in the
tail, c lies nearer to the pole at 1 / top than floats can tell. So we search for the distance d.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.floats import binary_exponent, power_of_two
from jaxoutage._numerics.lanes import UNROLL_LIMIT, largest, stored, total
from jaxoutage._numerics.roots import Step, positive_root
from jaxoutage.quadform._form import Form


class Balance(NamedTuple):
    """The first two derivatives in s of the log of the integrand. The saddle has rising = falling.

    The first is held as a difference of two positive sums, which keeps track of its rounding.
    """

    rising: Array  # the terms that grow with s
    falling: Array  # the terms that shrink with s, with x and the pole's 1 / s
    curvature: Array  # the second derivative. The saddle's width is 1 over its square root

    @property
    def is_resolved(self) -> Array:
        """Whether this point is within one width of the saddle, even after rounding errors.

        Far out in the tail it may not be, since rounding x moves the saddle by more than its width.
        """
        return self.is_within(widths=1, roundings=-2)

    def is_within(self, widths: float, roundings: float) -> Array:
        """Whether the saddle is at most `widths` widths away, with `roundings` ulps of slack."""
        slack = roundings * jnp.finfo(self.rising.dtype).eps * self.falling
        return abs(self.rising - self.falling) < widths * jnp.sqrt(self.curvature) + slack


class TiltedForm(NamedTuple):
    """The terms under the tilt c, with s measured in a unit chosen so that nothing overflows."""

    unit: Array  # that unit, over c
    gaps: Array  # 1 / c − w, in each term's own scale
    r: Array
    weights: Array  # w r
    powers: Array  # b r²
    centred: Array  # marks the terms with r near 1. Their b is subtracted from x, where it cancels
    moved: Array  # b r², less b if the term is centred
    excess: Array  # x less the centred terms' b, times c

    @property
    def drift(self) -> Array:
        """Σ b r² − x."""
        return total(self.moved) - self.excess * self.unit

    def balance(self, pole: float) -> tuple[Balance, Array]:
        """The balance, and the slope of log(rising / falling). `pole` is 1 to count 1 / s, or 0."""
        up, excess = self.weights > 0, self.excess * self.unit
        squares, curves = self.weights**2, 2 * self.weights * self.powers
        rising = total(jnp.maximum(self.weights, 0) + jnp.maximum(self.moved, 0))
        falling = -total(jnp.minimum(self.weights, 0) + jnp.minimum(self.moved, 0))
        rising += jnp.maximum(-excess, 0)
        falling += jnp.maximum(excess, 0) + pole * self.unit
        rise = total(jnp.where(up, squares, 0) + jnp.where(self.centred, curves, 0))
        fall = total(jnp.where(up, 0, squares) + jnp.where(self.centred, 0, curves))
        fall += pole * self.unit**2
        rising, falling, rise, fall = stored((rising, falling, rise, fall))
        return Balance(rising, falling, rise + fall), rise / rising + fall / falling


class ScaledForm(NamedTuple):
    """A mirrored form and threshold, divided by a power of two near 1 / c.

    A term whose weight is larger than that has a scale of its own, so that any ratio of weights
    stays within the floats.
    """

    upper: Array  # False where the form was mirrored
    x: Array  # less the constant terms
    top: Array
    weights: Array  # each in its own scale
    powers: Array
    shrink: Array  # the common scale over each term's own
    common_powers: Array  # in the common scale, and 0 for the constant terms
    scale: Array  # the common scale and each term's own, as binary exponents
    own_scales: Array

    @classmethod
    def of(cls, x: Array, form: Form) -> "ScaledForm":
        """x lies inside the support, and the value of the constant terms is already out of it."""
        limits, known = jnp.finfo(x.dtype), form.weights == 0
        # The constant terms were already subtracted from x. This subtracts 0, but makes x depend on
        # them for differentiation.
        x -= total(jnp.where(known, form.powers - lax.stop_gradient(form.powers), 0))
        random = form.random_part
        size = largest(jnp.maximum(abs(random.weights), abs(random.powers)))
        room = jnp.where(size > 1, limits.eps, 1)  # scales large sums, so that they cannot overflow
        upper = x * room - total(random.powers * room) >= total(random.weights * room)
        side = stored(jnp.where(upper, 1, -1).astype(x.dtype))
        x, form, random = x * side, form.times(side), random.times(side)

        top = lax.stop_gradient(jnp.maximum(largest(form.weights), 0))
        headroom = total(jnp.maximum(random.powers, 0)) - x
        scale = binary_exponent(jnp.maximum(top, jnp.minimum(headroom, largest(-form.weights))))
        scale = stored(scale)
        own = jnp.maximum(binary_exponent(form.weights), scale)
        common, each = power_of_two(-scale), power_of_two(-own)
        scaled = cls(
            upper=side > 0,
            x=x * common,
            top=top * common,
            weights=form.weights * each,
            powers=jnp.clip(form.powers * each, -limits.max, limits.max),
            shrink=power_of_two(scale - own),
            common_powers=random.powers * common,
            scale=scale,
            own_scales=own,
        )
        return stored(scaled)

    @property
    def in_common_scale(self) -> Form:
        """The random terms, all in the scale of x."""
        return Form(self.weights / self.shrink, self.common_powers)

    def tilted(self, distance: Array) -> TiltedForm:
        """The terms under the tilt c = 1 / (top + distance)."""
        c = 1 / (self.top + distance)
        unit = distance * c
        gaps = (self.shrink * self.top - self.weights) + self.shrink * distance
        inverse = 1 / gaps
        growth, r = self.weights * inverse, self.shrink * (self.top + distance) * inverse
        largest_float = jnp.finfo(c.dtype).max / 4
        powers = jnp.clip(self.powers * inverse, -largest_float, largest_float) * (r * unit)
        centred = growth > -0.5
        # b (r² − 1) = b r² (1 − 1 / r) (1 + 1 / r), where 1 − 1 / r = w c.
        reach = self.weights * c / jnp.where(centred, self.shrink, 1)
        moved = powers * jnp.where(centred, reach * (2 - reach), 1)
        excess = self.x - total(jnp.where(centred, self.common_powers, 0))
        return TiltedForm(unit, gaps, r, growth * unit, powers, centred, moved, excess * c)

    def exponent(self, distance: Array) -> Array:
        """log E e^(c (Q − x)) = Σ (log r + b c r) − c x."""
        terms, length = self.tilted(distance), self.top + distance
        # An r that is tiny in the common scale is taken in the term's own, and its log corrected.
        in_range = terms.r > jnp.finfo(length.dtype).eps
        logs = jnp.log(jnp.where(in_range, terms.r, length / terms.gaps))
        logs += jnp.where(in_range, 0, self.scale - self.own_scales) * math.log(2)
        if len(logs) > UNROLL_LIMIT:  # The roundings of many r near 1 add up, so put them back.
            growth = self.weights / terms.gaps
            lost = jnp.where(abs(growth) < 0.5, (growth - (terms.r - 1)) / terms.r, 0)
            logs += lax.stop_gradient(lost)
        share = jnp.where(terms.centred, self.weights / (self.shrink * length), 1)
        return total(logs + self.powers * share / terms.gaps) - terms.excess


@partial(jax.jit, static_argnames=("with_pole", "tolerance"))
def find_saddle(form: ScaledForm, *, with_pole: bool, tolerance: float) -> Array:
    """The distance d of the saddle, to within `tolerance` of its width. It has no derivative.

    `with_pole` counts the factor 1 / s of a tail's integrand. Without it this is Chernoff's tilt.
    """
    form, pole = lax.stop_gradient(form), float(with_pole)

    def newton(distance: Array) -> Step:
        balance, slope = form.tilted(distance).balance(pole)
        # Far out both sides are powers of d, so Newton's method works on logarithms.
        proposal = distance * jnp.exp(jnp.log(balance.rising / balance.falling) / slope)
        # Only a tilt that is too strong overflows.
        in_range = balance.curvature < jnp.inf
        proposal = jnp.where(in_range, proposal, jnp.nan)
        close = in_range & balance.is_within(tolerance, roundings=8)
        excess = jnp.where(balance.falling > balance.rising, 1.0, -1.0)
        return Step(jnp.where(close, distance, proposal), excess, close)

    # The start is the saddle of a normal variable with the same mean and variance.
    whole = form.in_common_scale
    half = abs(form.x - whole.mean) / 2
    start = whole.variance / (half + jnp.sqrt(half**2 + pole * whole.variance))

    # The bracket follows from two bounds: the rising side is at least top / (c d) − x, and the
    # falling side is at most x + pull / c.
    falls = form.weights < 0
    pull = 1 + total(jnp.where(falls, 1 + form.powers / jnp.where(falls, 4 * form.weights, 1), 0))
    near_pole = form.top**2 / (jnp.maximum(form.x, 0) + form.top * pull)
    low = jnp.maximum(jnp.where(form.top > 0, near_pole, 0), -form.x / pull - form.top) / 2
    rising = total(jnp.maximum(whole.weights, 0) + jnp.maximum(whole.powers, 0))
    high = 4 * (rising + jnp.maximum(-form.x, 0)) if with_pole else jnp.full_like(low, jnp.inf)
    return positive_root(newton, start, low, high)
