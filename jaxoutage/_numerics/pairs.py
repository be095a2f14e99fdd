"""Complex numbers held as two real arrays.

XLA vectorises arithmetic on real arrays, but not on its own complex type. The contour sums are
several times faster this way.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import total


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pair:
    """re + i im. In a sum or a product, a real operand must stand on the right."""

    re: Any
    im: Any

    @classmethod
    def of(cls, z: Array) -> "Pair":
        return cls(z.real, z.imag)

    def packed(self) -> Array:
        """As one complex array. An XLA kernel has one output, so this lets it give two results."""
        return lax.complex(*jnp.broadcast_arrays(self.re, self.im))

    def conj(self) -> "Pair":
        return Pair(self.re, -self.im)

    def total(self) -> "Pair":
        return Pair(total(self.re), total(self.im))

    def __add__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re + other.re, self.im + other.im)
        return Pair(self.re + other, self.im)

    def __mul__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.re * other.re - self.im * other.im, self.im_times(other))
        return Pair(self.re * other, self.im * other)

    def __getitem__(self, index: Any) -> "Pair":
        return Pair(self.re[index], self.im[index])

    @property
    def abs2(self) -> Array:
        return self.re**2 + self.im**2

    def dot(self, other: "Pair") -> Array:
        """Re(self · other*)."""
        return self.re * other.re + self.im * other.im

    def im_times(self, other: "Pair") -> Array:
        """Im(self · other)."""
        return self.re * other.im + self.im * other.re

    def im_over(self, other: "Pair") -> Array:
        """Im(self / other)."""
        return (self.im * other.re - self.re * other.im) / other.abs2

    def resolvent(self) -> "Pair":
        """1 / (1 − self)."""
        real = 1 - self.re
        scale = 1 / (real**2 + self.im**2)
        return Pair(real * scale, self.im * scale)


def unit_circle(angle: Array) -> Pair:
    """e^(i angle), to a few ulps of the angle. XLA's own cos and sin are several times slower."""
    # Sum the Taylor series at a quarter of the angle, and then double that angle twice.
    quarter = (angle - 2 * np.pi * jnp.round(angle * (0.5 / np.pi))) * 0.25
    square = quarter**2
    last = 8 if angle.dtype == jnp.float64 else 4

    def taylor(odd: int) -> Array:
        value: Any = 1 / math.factorial(2 * last + odd)
        for k in reversed(range(last)):
            value = value * square + (-1) ** k / math.factorial(2 * k + odd)
        return value

    cos, sin = taylor(0), taylor(1) * quarter
    for _ in range(2):
        cos, sin = (cos - sin) * (cos + sin), 2 * cos * sin
    return Pair(cos, sin)
