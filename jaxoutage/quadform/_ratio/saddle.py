"""The form Z of a ratio under an exponential tilt, and the tilt that is the saddle point.

Weighting the distribution by e^(c Z) is called tilting it, and gives another one-factor model. Let
Jⱼ be the sign of term j in Z. With

    rⱼ = 1 / (1 − c Jⱼ wⱼ),    A = Σ Jⱼ rⱼ ℓⱼ²,    B = Σ Jⱼ rⱼ ℓⱼ mⱼ,

the common factor z₀ gets the variance v = 1 / (1 − c A) and the mean μ = c v B.

A tilt amplifies one side of the ratio and damps the other. Its `size` is |c| times the mean of the
amplified side, and so is moderate at any threshold. The damped side's share of c can pass the
largest float, so only its square root is ever formed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import largest, select, stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage._numerics.roots import Step, positive_root
from jaxoutage.quadform._contour.saddle import Balance
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._ratio.factors import Factors
from jaxoutage.quadform._ratio.model import is_first, signs_in_form


class TiltedRatio(NamedTuple):
    """The terms of |c| Z under the tilt c. Arrays are [n, lanes], or [lanes].

    The tilted mean and loading of a term are `moved` and `spread` times √r. They are held without
    that factor, because the derivatives need them so, and r may underflow.
    """

    side: Array  # the sign of c. It is positive where x is below the ratio of the means
    gains: Array  # √(|c| r), with the numerator's c divided by x
    root_r: Array
    moved: Pair  # gains · (m + ℓ μ)
    spread: Array  # gains · ℓ √v
    weights: Array  # |c| w r
    rest_gains: Array  # the same two for the terms of Q
    rest_root_r: Array
    rest: Form  # Q times its gains squared
    pivot: Array  # marks the damped term that is kept out of sums in which it would cancel
    pivot_share: Array  # gains² v (1 − c A), with A summed over all terms but the pivot
    factor_exponent: Array  # log v − |μ|²

    @classmethod
    def of(cls, relative: Array, factors: Factors, tilt: Array) -> "TiltedRatio":
        """For the threshold `Decomposed.relative(x)`. The fields are NaN beyond a pole."""
        first, root, side = is_first(factors.weights), jnp.sqrt(abs(tilt)), _side(relative)
        signs = jnp.where(first, -side, side)
        of_signal, of_others = (root * jnp.where(side * k > 0, 1, relative**k) for k in (-1, 1))
        gains, root_r = _tilt(jnp.where(first, of_signal, of_others), factors.weights, signs)
        rest_gains, rest_root_r = _tilt(of_others, factors.rest.weights, side)
        mean, loadings = factors.mean * gains, factors.loadings * gains

        # These lines find v and μ. A strongly damped term pins z₀ near the value that makes the
        # term 0, and its part of A and B is then huge. So that term, the pivot, is summed apart
        # from the others, and z₀ is measured in a smaller unit, in which √v is `deviation`.
        pivot = jnp.where(side > 0, first, factors.pivot)
        unit = 1 / jnp.maximum(largest(-signs * loadings), 1)
        scaled = loadings * unit
        pull, own = jnp.where(pivot, 0, signs * scaled), jnp.where(pivot, scaled, 0)
        kept, pulled = unit - total(pull * loadings), (mean * pull).total()
        if len(gains) > 3:
            kept, pulled = stored((kept, pulled))
        deviation = lax.rsqrt(unit * kept + total(own**2))
        shift = (pulled + (mean * -own).total()) * deviation**2
        # Where the pivot outweighs the other terms, its m + ℓ μ cancels, so it is expanded.
        outweighs = pivot & (total(pull**2) * deviation**2 < 0.5)
        of_pivot = (mean * unit * kept + pulled * scaled) * deviation**2
        moved = jax.tree.map(partial(jnp.where, outweighs), of_pivot, mean + shift * scaled)
        most = float(jnp.finfo(root.dtype).max) / 2**12
        pivot_gain = total(jnp.where(pivot, gains, 0)) * deviation
        return cls(
            side=side,
            gains=gains,
            root_r=root_r,
            moved=stored(jax.tree.map(lambda x: jnp.clip(x, -(most**0.5), most**0.5), moved)),
            spread=stored(scaled * deviation),
            weights=factors.weights * gains * gains,
            rest_gains=rest_gains,
            rest_root_r=rest_root_r,
            rest=Form(
                factors.rest.weights * rest_gains * rest_gains,
                jnp.minimum(factors.rest.powers * rest_gains * rest_gains, most),
            ),
            pivot=pivot,
            pivot_share=(pivot_gain * unit) * (pivot_gain * kept),
            factor_exponent=2 * jnp.log(unit * deviation) - (shift * unit).abs2,
        )

    @property
    def mean(self) -> Pair:
        return self.moved * self.root_r

    @property
    def loadings(self) -> Array:
        return self.spread * self.root_r

    @property
    def independent(self) -> Form:
        """|c| Q under the tilt."""
        return Form(self.rest.weights, self.rest.powers * self.rest_root_r**2)

    @property
    def mean_of_fading(self) -> Array:
        """What the variances of the terms add to the mean of |c| Z."""
        shared = signs_in_form(self.gains) * self.loadings**2
        return total(self.rest.weights) + total(self.weights + shared)

    @property
    def exponent(self) -> Array:
        """log E e^(c Z). It is −∞ where a term was too large to hold."""
        own = total(signs_in_form(self.gains) * self.moved.abs2)
        powers = self.side * (own + total(self.rest.powers))
        logs = total(jnp.log(self.root_r)) + total(jnp.log(self.rest_root_r))
        powers = jnp.where(powers < -jnp.finfo(powers.dtype).max / 2**13, -jnp.inf, powers)
        return 2 * logs + powers + self.factor_exponent

    def balance(self, pole: float) -> tuple[Balance, Array]:
        """The balance of the two sides, and the slope of log(rising / falling) in log |c|."""
        mean, loadings, rest = self.mean, self.loadings, self.independent
        powers, first = mean.abs2 + loadings**2, is_first(loadings)
        signal, others = powers[0], total(jnp.where(first, 0, self.weights + powers)) + rest.mean
        shared = jnp.where(first, 0, loadings)
        others_a, others_b = total(shared**2), (mean * shared).total()
        a, b = others_a - loadings[0] ** 2, others_b + mean[0] * -loadings[0]
        separate = Form(self.weights, powers).variance + rest.variance
        # Each side's mean moves with c by its covariance with Z.
        of_others = separate + others_a * a + 2 * others_b.dot(b)
        of_signal = -loadings[0] * (loadings[0] * a + 2 * mean[0].dot(b))
        upper, curvature = self.side > 0, separate + a**2 + 2 * b.abs2 + pole
        rising, falling = jnp.where(upper, others, signal), jnp.where(upper, signal, others) + pole
        rise = jnp.where(upper, of_others, of_signal)
        rising, falling, rise, curvature = stored((rising, falling, rise, curvature))
        slope = rise / rising + (curvature - rise) / falling
        least = curvature / jnp.maximum(rising, falling)
        return Balance(rising, falling, curvature), jnp.where(slope > least, slope, least)

    @property
    def gap(self) -> Array:
        """About 1 − c / (the next pole). It is never more, and is exact near that pole."""
        upper, squares = self.side > 0, self.loadings**2
        a = self.side * total(jnp.where(is_first(squares), -squares, squares))
        most = jnp.where(upper, largest(self.weights), 0)
        top = (a + most) / 2 + jnp.sqrt((a - most) ** 2 / 4 + total(self.weights * squares))
        return 1 / (1 + jnp.maximum(top, jnp.where(upper, largest(self.rest.weights), 0)))

    def least_gap(self, gap: Array) -> Array:
        """The smallest `gap` that exceeds its rounding error. Near R's ceiling, 1 − c A cancels."""
        return 16 * jnp.finfo(gap.dtype).eps * (1 + gap * total(self.loadings**2))

    def stops_short(self, balance: Balance) -> Array:
        """Whether the saddle lies further on, but nearer to a pole than the floats resolve."""
        gap = self.gap
        return (balance.falling > balance.rising) & (gap < 4 * self.least_gap(gap))

    def missing_variance(self, balance: Balance) -> Array:
        """By what share the variances fall short of the saddle's, with the sign of c.

        This is 0 unless the search stopped short. Nearly all the variance then lies along the one
        direction that belongs to the pole, and at the saddle it would make the two sides balance.
        """
        share = (balance.falling - balance.rising) / self.mean_of_fading
        return jnp.where(self.stops_short(balance) & ~balance.is_resolved, share, 0)


@partial(jax.jit, static_argnames=("with_pole", "tolerance"))
def find_saddle(
    relative: Array, factors: Factors, guess: Array, *, with_pole: bool, tolerance: float
) -> Array:
    """The tilt at the saddle, as its size times its side, within `tolerance` saddle widths.

    The search starts from `guess` where that has the right sign.
    `with_pole` counts the factor 1 / s of a tail's integrand. Without it this is Chernoff's tilt.
    """
    pole, limits, upper = float(with_pole), jnp.finfo(relative.dtype), relative <= 1
    side = _side(relative)

    def newton(size: Array) -> Step:
        tilted = TiltedRatio.of(relative, factors, size)
        (balance, slope), gap = tilted.balance(pole), tilted.gap
        # Near a pole both sides are powers of the gap, so the step is taken in its logarithm.
        closer = gap * jnp.exp(jnp.log(balance.rising / balance.falling) / (slope * gap))
        # Only a tilt that is too strong overflows.
        in_range = balance.curvature < jnp.inf
        short = in_range & (balance.falling > balance.rising)
        close = balance.is_within(tolerance, roundings=8) | tilted.stops_short(balance)
        close = (in_range & close) | (short & (size > limits.max / 2**16))
        proposal = size / (1 - gap + jnp.maximum(closer, tilted.least_gap(gap)))
        return Step(jnp.where(close, size, proposal), jnp.where(short, -1.0, 1.0), close)

    # The start is the saddle of a normal variable with Z's mean and variance, kept below the pole.
    # Z is far from normal once the damped side is much the larger, so their ratio is limited.
    ratio = jnp.minimum(jnp.where(upper, 1 / relative, relative) ** 2, 16)
    above, below, both = factors.signal_variance, factors.disturbance_variance, factors.covariance
    amplified, damped = select(upper, (below, above), (above, below))
    variance = jnp.maximum(amplified + ratio * (ratio * damped - 2 * both), 0)
    half, squares = (ratio - 1) / 2, factors.loadings**2
    most = jnp.maximum(largest(factors.weights), largest(factors.rest.weights))
    top = jnp.where(upper, most + total(jnp.where(is_first(squares), 0, squares)), squares[0])
    start = 1 / (top + variance / (half + jnp.sqrt(half**2 + pole * variance)))
    low = jnp.minimum(relative, 1 / relative) ** 2 * (1 / 8 if with_pole else limits.eps**2)
    start = jnp.where(guess * side > 0, abs(guess), start)
    high = (1 - 32 * limits.eps) / jnp.where(upper, most, 0)
    return side * positive_root(newton, start, low, high)


def _side(relative: Array) -> Array:
    return jnp.where(relative <= 1, 1, -1).astype(relative.dtype)


def _tilt(root: Array, weights: Array, signs: Array) -> tuple[Array, Array]:
    """√(|c| r) and √r of terms whose share of |c| has the square root `root`."""
    gains = jnp.where(weights > 0, lax.rsqrt((1 / root) ** 2 - signs * weights), root)
    return gains, gains / root
