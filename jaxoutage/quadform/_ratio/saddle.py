"""A `Ratio`'s form Z along the real axis: its tilts, and the saddle point among them.

Tilting by e^(c Z) gives a form of the same kind. With r = 1 / (1 − c w), A = Σ ± r ℓ² and
B = Σ ± r ℓ m, the shared z₀ takes the variance v = 1 / (1 − c A) and the mean μ = c v B.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import largest, stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage._numerics.roots import Step, positive_root
from jaxoutage.quadform._contour.saddle import Balance
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._ratio.model import Ratio

# A tail below e to the minus this is 0 in any format.
_UNDERFLOW = 1500


class Tilted(NamedTuple):
    """|c| Z under the tilt c, in which the numerator's amplitude is over √x."""

    side: Array  # the sign of c
    gains: Array  # of each amplitude: √|c|, or √(|c| / x)
    r: Array  # for the numerator, what its variance leaves of 1 + c Var X₀
    mean: Pair
    weights: Array
    loads: Array
    rest_r: Array
    rest: Form
    exponent: Array  # log E e^(c Z), and NaN beyond a pole

    @classmethod
    def of(cls, x: Array, ratio: Ratio, size: Array, side: Array) -> "Tilted":
        """For c = side · size. With side 0 it only rescales."""
        own, root = ratio.is_numerator, jnp.sqrt(size)
        gains = jnp.where(own, root * lax.rsqrt(x), root)
        mean, loads, rest = Pair.of(ratio.mean) * gains, ratio.loads * gains, ratio.rest.times(size)
        r, rest_r = 1 / (1 - side * size * ratio.weights), 1 / (1 - side * rest.weights)
        pull = jnp.where(own, 0, side * r * loads)
        kept, pulled = 1 - total(pull * loads), (mean * pull).total()
        if len(loads) > 1:
            kept, pulled = stored((kept, pulled))
        variance = 1 / (kept + side * loads[0] ** 2)
        shift = pulled * variance + mean[0] * (-side * loads[0] * variance)
        # The numerator's m + ℓ μ, without the two terms that cancel when x is small.
        first = mean[0] * (kept * variance) + pulled * (loads[0] * variance)
        moved = mean + shift * loads
        moved = Pair(jnp.where(own, first.re, moved.re), jnp.where(own, first.im, moved.im))
        powers = total(jnp.where(own, -1, r) * moved.abs2) + total(rest_r * rest.powers)
        logs = total(jnp.log(r)) + total(jnp.log(rest_r)) + jnp.log(variance)
        is_valid = (largest(-r) < 0) & (largest(-rest_r) < 0)
        tilted = cls(
            side=side,
            gains=gains,
            r=jnp.where(own, kept * variance, r),
            mean=moved * r,
            weights=size * ratio.weights * r,
            loads=loads * r * jnp.sqrt(jnp.where(is_valid, variance, jnp.nan)),
            rest_r=rest_r,
            rest=Form(rest.weights * rest_r, rest.powers * rest_r * rest_r),
            exponent=logs + side * powers - shift.abs2,
        )
        return tilted._replace(mean=stored(tilted.mean), loads=stored(tilted.loads))

    def balance(self, pole: float) -> tuple[Balance, Array]:
        """With the slope of log(rising / falling) in log |c|."""
        powers = self.mean.abs2 + self.loads**2
        signal, others = powers[0], self._others(self.weights + powers) + self.rest.mean
        own_a, own_b = self.loads[0] ** 2, self.mean[0] * self.loads[0]
        cross = self.mean * self.loads
        a = self._others(self.loads**2) - own_a
        b = Pair(self._others(cross.re) - own_b.re, self._others(cross.im) - own_b.im)
        variance = Form(self.weights, powers).variance + self.rest.variance + a**2 + 2 * b.abs2
        # Each side moves by its covariance with Z.
        of_signal = -(own_a * a + 2 * (own_b.re * b.re + own_b.im * b.im))
        upper = self.side > 0
        rising, falling = jnp.where(upper, others, signal), jnp.where(upper, signal, others) + pole
        rise, curvature = jnp.where(upper, variance - of_signal, of_signal), variance + pole
        rising, falling, rise, curvature = stored((rising, falling, rise, curvature))
        slope = rise / rising + (curvature - rise) / falling
        least = curvature / jnp.maximum(rising, falling)
        return Balance(rising, falling, curvature), jnp.where(slope > least, slope, least)

    def top(self, upper: Array) -> Array:
        """A bound on the largest weight of Z, or of −Z. It is tight near that weight's pole."""
        a = self._others(self.loads**2) - self.loads[0] ** 2
        a, most = jnp.where(upper, a, -a), jnp.where(upper, largest(self.weights), 0)
        coupling = total(self.weights * self.loads**2)
        block = (a + most) / 2 + jnp.sqrt((a - most) ** 2 / 4 + coupling)
        return jnp.maximum(block, jnp.where(upper, largest(self.rest.weights), 0))

    def _others(self, values: Array) -> Array:
        return total(values[1:]) if len(values) > 1 else jnp.zeros_like(values[0])


@partial(jax.jit, static_argnames=("with_pole", "tolerance"))
def find_saddle(x: Array, ratio: Ratio, *, with_pole: bool, tolerance: float) -> tuple[Array, ...]:
    """|c| and its sign where the slope is 0, within `tolerance` widths, for x inside the support.

    Where no float lies that near a pole, or the lower tail underflows, it stops short.
    """
    pole, eps = float(with_pole), jnp.finfo(x.dtype).eps
    above, below = ratio.means
    upper = above / x >= below
    side = jnp.where(upper, 1, -1).astype(x.dtype)

    def newton(size: Array) -> Step:
        tilted = Tilted.of(x, ratio, size, side)
        balance, slope = tilted.balance(pole)
        # As for a `Form`, the step is in the logarithm of the distance from the pole.
        gap = 1 / (1 + tilted.top(upper))
        closer = gap * jnp.exp(jnp.log(balance.rising / balance.falling) / (slope * gap))
        short = balance.falling > balance.rising
        lost = (gap < 64 * eps) | (~upper & (balance.falling - balance.rising > _UNDERFLOW))
        close = balance.is_within(tolerance, roundings=8) | (short & lost)
        proposal = size / (1 - gap + jnp.maximum(closer, 16 * eps))
        return Step(jnp.where(close, size, proposal), jnp.where(short, -1.0, 1.0), close)

    # The start is the saddle of a Gaussian with the same mean and variance.
    unit = 1 / jnp.maximum(above / x, below)
    plain = Tilted.of(x, ratio, unit, jnp.zeros_like(x))
    signal, others, variance = plain.balance(0)[0]
    half = abs(others - signal) / 2
    start = unit / (plain.top(upper) + variance / (half + jnp.sqrt(half**2 + pole * variance)))
    most = jnp.maximum(largest(ratio.weights), largest(ratio.rest.weights))
    low = unit * (1 / 8 if with_pole else eps**2)
    return positive_root(newton, start, low, 1 / jnp.where(upper, most, 0)), side
