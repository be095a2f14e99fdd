"""A quadratic form in batch-last layout, and its cumulant function along the real axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import largest, total


class Form(NamedTuple):
    """Q = Σ |√w z + m|² over the first axis, with z ~ CN(0, 1). Both fields are [n, *lanes]."""

    weights: Array
    powers: Array

    @property
    def floor(self) -> Array:
        """Where the support starts: the terms without any randomness."""
        return total(jnp.where(self.weights == 0, self.powers, 0))

    @property
    def is_constant(self) -> Array:
        return largest(self.weights) == 0

    def random_where(self, keep: Array) -> "Form":
        """This form in the lanes `keep`, and a harmless one in the rest."""
        return Form(jnp.where(keep, self.weights, 1), jnp.where(keep, self.powers, 0))


class Tilt(NamedTuple):
    """A real point c < 1 for a form whose largest weight is 1.

    Near the pole at 1, c cannot resolve its own distance from it, so that is kept too.
    """

    c: Array
    distance: Array

    @property
    def unit(self) -> Array:
        """At most the way to 0 or to the pole. Measured in this length, nothing overflows."""
        return jnp.where(self.c > 0, self.c * self.distance, -self.c)


class Tilted(NamedTuple):
    """The terms of a form under a tilt, with r = 1 / (1 − w c), in the tilt's unit."""

    r: Array
    weights: Array  # w r
    powers: Array  # b r²
    drift: Array  # Σ b r² − x

    @property
    def slope(self) -> Array:
        """C′(c) − x, for the cumulant function C(s) = Σ(log r + b s r)."""
        return total(self.weights) + self.drift

    @property
    def curvature(self) -> Array:
        """C″(c)."""
        return total(self.weights * (self.weights + 2 * self.powers))


class Scaled(NamedTuple):
    """A form and a threshold x above its floor, divided by the largest weight.

    Mean powers that would cancel against x are `centred`: taken out of it once, to leave `gap`.
    Their terms stay in every sum, as r − 1 in place of r, so they keep their derivatives.
    """

    weights: Array
    powers: Array
    centred: Array
    gap: Array
    scale: Array

    @classmethod
    def of(cls, x: Array, form: Form) -> "Scaled":
        weights, powers = form
        scale = lax.stop_gradient(largest(weights))
        above_floor = x - form.floor
        random_power = total(jnp.where(weights == 0, 0, powers))
        centre_all = above_floor > random_power / 2
        gap = jnp.where(centre_all, above_floor - random_power, above_floor)
        # XLA may divide by way of a reciprocal, and the largest weight must be exactly 1.
        ratios = weights / scale
        ratios += lax.stop_gradient(jnp.where(weights == scale, 1 - ratios, 0))
        return cls(ratios, powers / scale, (weights == 0) | centre_all, gap / scale, scale)

    @property
    def above_mean(self) -> Array:
        """x − E Q."""
        return self.gap - total(self.weights + jnp.where(self.centred, 0, self.powers))

    def tilted(self, tilt: Tilt) -> Tilted:
        unit = tilt.unit
        r = 1 / ((1 - self.weights) + self.weights * tilt.distance)
        power = self.powers * (r * unit)
        moved = jnp.where(self.centred, self.weights * tilt.c * (r + 1), r)
        return Tilted(r, self.weights * r * unit, power * r, total(power * moved) - self.gap * unit)

    def exponent(self, tilt: Tilt) -> Array:
        """C(c) − c x."""
        r = self.tilted(tilt).r
        moved = jnp.where(self.centred, self.weights * tilt.c * r, r)
        return total(jnp.log(r)) + tilt.c * (total(self.powers * moved) - self.gap)
