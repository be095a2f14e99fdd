"""A form along the real axis: its tilts, and the saddle point among them.

The form is mirrored so that x lies above its mean. The tilt is then c = 1 / (top + d), where top is
the largest weight, or 0 if none is positive. Near the pole at 1 / top, c cannot resolve its own
distance from it, so the search is for d.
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
    """The slope of log E e^(s (Q − x)) − log s, as what rises with s less what falls."""

    rising: Array
    falling: Array
    curvature: Array

    @property
    def is_resolved(self) -> Array:
        """False so far out that rounding x moves the saddle by more than its own width."""
        return self.is_within(widths=1, roundings=-2)

    def is_within(self, widths: float, roundings: float) -> Array:
        slack = roundings * jnp.finfo(self.rising.dtype).eps * self.falling
        return abs(self.rising - self.falling) < widths * jnp.sqrt(self.curvature) + slack


class Tilted(NamedTuple):
    """The terms under a tilt, with r = 1 / (1 − w c), in a unit of s in which nothing overflows."""

    unit: Array  # over c
    gaps: Array  # 1 / c − w, in each term's own scale
    r: Array
    weights: Array  # w r
    powers: Array  # b r²
    centred: Array  # mean powers that would cancel against x, and so are taken out of it first
    moved: Array  # b r², or b (r² − 1) if centred
    excess: Array  # x less the centred mean powers, over c

    @property
    def drift(self) -> Array:
        return total(self.moved) - self.excess * self.unit

    def balance(self, pole: float) -> tuple[Balance, Array]:
        """With the slope of log(rising / falling)."""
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


class Scaled(NamedTuple):
    """A mirrored form and threshold, divided by a power of two near 1 / c.

    A term wider than that has a scale of its own, so any ratio of weights stays in range.
    """

    upper: Array  # False if mirrored
    x: Array  # less the constant terms
    top: Array
    weights: Array  # each in its own scale
    powers: Array
    shrink: Array  # the common scale over each term's own
    common_powers: Array  # in the common scale, but for the constant terms
    scale: Array  # binary exponents
    own_scales: Array

    @classmethod
    def of(cls, x: Array, form: Form) -> "Scaled":
        """From a threshold inside the support, less the value of the form's constant terms."""
        limits, known = jnp.finfo(x.dtype), form.weights == 0
        x -= total(jnp.where(known, form.powers - lax.stop_gradient(form.powers), 0))
        random = Form(form.weights, form.random_powers)
        size = largest(jnp.maximum(abs(random.weights), abs(random.powers)))
        room = jnp.where(size > 1, limits.eps, 1)  # for sums to overflow into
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

    def tilted(self, distance: Array) -> Tilted:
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
        return Tilted(unit, gaps, r, growth * unit, powers, centred, moved, excess * c)

    def exponent(self, distance: Array) -> Array:
        """log E e^(c (Q − x)) = Σ (log r + b c r) − c x."""
        terms, length = self.tilted(distance), self.top + distance
        in_range = terms.r > jnp.finfo(length.dtype).eps
        logs = jnp.log(jnp.where(in_range, terms.r, length / terms.gaps))
        logs += jnp.where(in_range, 0, self.scale - self.own_scales) * math.log(2)
        if len(logs) > UNROLL_LIMIT:  # the roundings of many r near 1 would add up
            growth = self.weights / terms.gaps
            lost = jnp.where(abs(growth) < 0.5, (growth - (terms.r - 1)) / terms.r, 0)
            logs += lax.stop_gradient(lost)
        share = jnp.where(terms.centred, self.weights / (self.shrink * length), 1)
        return total(logs + self.powers * share / terms.gaps) - terms.excess


@partial(jax.jit, static_argnames=("with_pole", "tolerance"))
def find_saddle(form: Scaled, *, with_pole: bool, tolerance: float) -> Array:
    """The distance d at which the slope is 0, within `tolerance` widths. It takes no gradient."""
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

    # The start is the saddle of a Gaussian with the same mean and variance.
    whole = Form(form.weights / form.shrink, form.common_powers)
    half = abs(form.x - whole.mean) / 2
    start = whole.variance / (half + jnp.sqrt(half**2 + pole * whole.variance))

    # The rising side is at least top / (c d) − x, and the falling at most x + `pull` / c.
    falls = form.weights < 0
    pull = 1 + total(jnp.where(falls, 1 + form.powers / jnp.where(falls, 4 * form.weights, 1), 0))
    near_pole = form.top**2 / (jnp.maximum(form.x, 0) + form.top * pull)
    low = jnp.maximum(jnp.where(form.top > 0, near_pole, 0), -form.x / pull - form.top) / 2
    rising = total(jnp.maximum(whole.weights, 0) + jnp.maximum(whole.powers, 0))
    high = 4 * (rising + jnp.maximum(-form.x, 0)) if with_pole else jnp.full_like(low, jnp.inf)
    return positive_root(newton, start, low, high)
