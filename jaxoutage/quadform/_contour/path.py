"""Tails and densities, by the trapezoid rule on a hyperbola through the saddle point.

With M(s) = E e^(s (Q − x)), and along any upward path that crosses the real axis at c,

    Pr{Q > x} = ∫ M(s) / s ds / 2πi    if c > 0,
    Pr{Q ≤ x} = −∫ M(s) / s ds / 2πi   if c < 0,

and the density at x is ∫ M(s) ds / 2πi. We take c at the saddle point of M(s) / s. There the
integrand is largest and does not oscillate, so the result has a small relative error however far
out the tail is. The two halves of the path are mirror images, so only the upper one is summed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.floats import binary_exponent
from jaxoutage._numerics.lanes import largest, stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage.quadform._contour.integrand import Integrand
from jaxoutage.quadform._contour.rules import Rule
from jaxoutage.quadform._form import Logs

# How far from the saddle point the contour may cross the real axis, in widths of the saddle.
SADDLE_TOLERANCE = 0.02
# Skipping the groups of nodes that no lane needs pays only in a rule with more groups than this.
_FEW_GROUPS = 4


class Node(NamedTuple):
    """A group of the rule's nodes. Each array is [group, lanes]."""

    z: Pair
    s: Pair  # s / c
    value: Pair  # the integrand times the rule's weight
    factor: Any  # a `FactorAtNode`, if the integrand has a common factor


class Contour(NamedTuple):
    """The path s = c + σ z. |σ| is the saddle's width, and where σ < 0 the path bends left."""

    integrand: Integrand
    width: Array  # σ / c
    upper: Array  # whether the integral is the upper tail. It is the tail on x's side of the mean
    exponent: Array  # log M(c)
    log_tilt: Array  # log |c|, which turns the density's sum into the user's units
    groups: Array | None = None  # how many groups of nodes count in each lane. None is all of them

    def bent(self, rule: Rule) -> "Contour":
        """The contour ready to be summed, bent to the side on which the integrand decays."""
        contour = stored(self)
        if rule.negligible is None:
            return contour
        side, groups = _bend(lax.stop_gradient(contour.integrand), rule)
        integrand, width = jax.tree.map(lambda x: x * side, (contour.integrand, contour.width))
        return contour._replace(integrand=integrand, width=width, groups=groups)

    def total(self, visit: Callable[[Node], Any], rule: Rule) -> Any:
        """The sum of `visit` over all nodes. In its results, axis −2 runs over a group's nodes."""

        @partial(jax.jit, inline=True)  # so that finding its shapes costs no second trace
        def terms(index: Array, point: Array) -> Any:
            z, weight = Pair(point[0], point[1]), Pair(point[2], point[3])
            if self.groups is not None:
                # Further out the integrand may overflow, so a lane that has stopped stays at z = 0.
                counts = (index < self.groups).astype(point.dtype)
                z, weight = z * counts, weight * counts
            return visit(Node(z, z * self.width + 1, *self.integrand.at(z, weight)))

        def step(sums: Any, group: Any) -> tuple[Any, None]:
            def added() -> Any:
                return jax.tree.map(jnp.add, sums, terms(*group))

            new = added() if needed is None else lax.cond(group[0] < needed, added, lambda: sums)
            return new, None

        points = rule.points()
        needed = None if self.groups is None or len(points) <= _FEW_GROUPS else self.groups.max()
        indices = np.arange(len(points), dtype=points.dtype)
        zeros = jax.tree.map(jnp.zeros_like, terms.eval_shape(indices[0], points[0]))
        return jax.tree.map(lambda x: total(x, -2), lax.scan(step, zeros, (indices, points))[0])

    def logs(self, sums: Array) -> Logs:
        """All three logs, from the tail's sum plus i times the density's sum."""
        summed = self._log_of(sums.real)
        other = jnp.log1p(-jnp.exp(summed))
        sf, cdf = jnp.where(self.upper, summed, other), jnp.where(self.upper, other, summed)
        return Logs(sf, cdf, self._log_of(sums.imag) + self.log_tilt)

    def value_and_factor(self, kind: str, whole: Array) -> tuple[Array, Array]:
        """The log of `kind` from its sum, and the factor from that sum's derivatives to the log's.

        `kind` is "sf", "cdf", "pdf" or "quantile". The last stands for whichever tail the contour
        sums, since either serves to differentiate a quantile.
        """
        own = self._log_of(whole)
        if kind in ("pdf", "quantile"):
            return own + self.log_tilt if kind == "pdf" else own, 1 / whole
        # The other tail moves by as much as the summed one, in the opposite direction.
        is_own, other = self.upper == (kind == "sf"), jnp.log1p(-jnp.exp(own))
        share = jnp.where(is_own, 1, -jnp.exp(own - other))
        return jnp.where(is_own, own, other), share / whole

    def _log_of(self, whole: Array) -> Array:
        return self.exponent + jnp.log(whole * abs(self.width))


def _bend(integrand: Integrand, rule: Rule) -> tuple[Array, Array]:
    """The side, ±1, on which the integrand falls faster, and the groups until it is negligible.

    An indefinite form has poles on both sides, so along either bend the integrand may decay at
    first and grow later. We stop where it is negligible: from there the path could leave straight
    upwards, which adds nothing. The side is NaN if neither bend gets near that.
    """
    assert rule.negligible is not None
    # Look at the last node of each group, on both sides.
    last = np.moveaxis(rule.points()[:, :, -1], 1, 0)
    z = Pair(np.concatenate([last[0], -last[0]]), np.tile(last[1], (2, 1)))
    size = integrand.size_at(z, Pair(*np.tile(last[2:], (1, 2, 1)))) / rule.negligible**2
    bits = jnp.maximum(binary_exponent(jnp.where(size >= 0, size, jnp.inf)), 0)
    bits = stored(bits).reshape(2, last.shape[1], -1)  # by which each is above negligible
    # If no term is negligible, the best place to stop is at the smallest.
    least = -largest(-bits, 1)
    numbers = jnp.arange(1, last.shape[1] + 1, dtype=size.dtype)[:, None]
    groups = stored(-largest(jnp.where(bits == least[:, None], -numbers, -jnp.inf), 1))
    # If both bends reach a negligible size, prefer the one whose earlier terms are smaller. Large
    # terms oscillate, and cost accuracy.
    cost = least * 2**15 + total(jnp.where(numbers <= groups[:, None], bits, 0), 1)
    reached = jnp.minimum(least[0], least[1]) < -np.log2(rule.negligible)
    side = jnp.where(reached, jnp.where(cost[0] <= cost[1], 1, -1), jnp.nan)
    side = stored(side.astype(size.dtype))
    return side, jnp.where(side > 0, groups[0], groups[1])
