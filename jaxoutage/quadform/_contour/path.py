"""Tails and density by the trapezoid rule on a hyperbola through the saddle point.

The contour crosses the real axis where the integrand is largest and does not oscillate, so the
result has a small relative error however far out the tail is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.floats import binary_exponent
from jaxoutage._numerics.lanes import device_width, largest, map_blocks, stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage.quadform._contour.integrand import Integrand
from jaxoutage.quadform._contour.rules import Rule

# How far the contour may cross from the saddle, in the saddle's widths.
SADDLE_TOLERANCE = 0.02
# Lanes and terms in one block: the integrand at every node then stays in a CPU's cache.
_MOST_LANES = 1032
_MOST_TERMS = 64 * _MOST_LANES
# Skipping the groups that no lane needs pays only in a longer rule than this.
_FEW_GROUPS = 4

# A logarithm, and its derivatives in x and in the form. For the kind "near", the last are divided
# by that in x, as a quantile needs them: each alone may overflow.
Partials = Callable[[Array, Any], tuple[Array, Array, Any]]


class Logs(NamedTuple):
    """The logarithms of Pr{Q > x}, Pr{Q ≤ x} and the density at x."""

    sf: Array
    cdf: Array
    pdf: Array


class Node(NamedTuple):
    """A group of nodes, [group, lanes]."""

    z: Pair
    s: Pair  # s / c
    value: Pair  # the integrand times the rule's weight
    factor: Any  # a `FactorAtNode`, if the integrand has a common factor


class Contour(NamedTuple):
    """The path s = c + σ z through the saddle c. It bends to the left where σ is negative."""

    integrand: Integrand
    width: Array  # σ / c
    upper: Array  # whether c > 0, so that the integral is the upper tail
    exponent: Array  # log E e^(c (Q − x))
    log_tilt: Array  # log |c|
    groups: Array | None = None  # how many groups of nodes count in each lane. None is all

    def bent(self, rule: Rule) -> "Contour":
        """Ready to be summed: bent to the side where the integrand decays."""
        contour = stored(self)
        if rule.negligible is None:
            return contour
        side, groups = _bend(lax.stop_gradient(contour.integrand), rule)
        integrand, width = jax.tree.map(lambda x: x * side, (contour.integrand, contour.width))
        return contour._replace(integrand=integrand, width=width, groups=groups)

    def total(self, visit: Callable[[Node], Any], rule: Rule) -> Any:
        """The sum of `visit` over the groups of nodes, and over axis −2 of its results."""

        @partial(jax.jit, inline=True)
        def terms(index: Array, point: Array) -> Any:
            z, weight = Pair(point[0], point[1]), Pair(point[2], point[3])
            if self.groups is not None:
                # Further out the integrand may overflow, so a lane that has stopped stays at 0.
                counts = (index < self.groups).astype(point.dtype)
                z, weight = z * counts, weight * counts
            return visit(Node(z, z * self.width + 1, *self.integrand.at(z, weight)))

        def step(sums: Any, group: Any) -> tuple[Any, None]:
            def added() -> Any:
                return jax.tree.map(jnp.add, sums, terms(*group))

            return added() if needed is None else lax.cond(
                group[0] < needed, added, lambda: sums
            ), None

        points = rule.points()
        needed = None if self.groups is None or len(points) <= _FEW_GROUPS else self.groups.max()
        indices = np.arange(len(points), dtype=points.dtype)
        zeros = jax.tree.map(jnp.zeros_like, terms.eval_shape(indices[0], points[0]))
        return jax.tree.map(lambda x: total(x, -2), lax.scan(step, zeros, (indices, points))[0])

    def logs(self, sums: Array) -> Logs:
        """All three logarithms. The real part of `sums` is the tail's, the other the density's."""
        smaller = self._log_of(sums.real)
        larger = jnp.log1p(-jnp.exp(smaller))
        return Logs(
            sf=jnp.where(self.upper, smaller, larger),
            cdf=jnp.where(self.upper, larger, smaller),
            pdf=self._log_of(sums.imag) + self.log_tilt,
        )

    def value_and_factor(self, kind: str, whole: Array) -> tuple[Array, Array]:
        """The log of `kind` from its sum, and what turns that sum's derivatives into the log's.

        The kind "near" is whichever tail the contour sums.
        """
        own = self._log_of(whole)
        if kind in ("pdf", "near"):
            return own + self.log_tilt if kind == "pdf" else own, 1 / whole
        # The other tail moves by as much as this one, the other way.
        is_own, other = self.upper == (kind == "sf"), jnp.log1p(-jnp.exp(own))
        share = jnp.where(is_own, 1, -jnp.exp(own - other))
        return jnp.where(is_own, own, other), share / whole

    def _log_of(self, whole: Array) -> Array:
        return self.exponent + jnp.log(whole * abs(self.width))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiated(value: Callable[..., Array], partials: Partials, x: Array, form: Any) -> Array:
    """`value(x, form)`, whose derivatives come from `partials(x, form)`."""
    return value(x, form)


@differentiated.defjvp
def _differentiated_jvp(_: Any, partials: Partials, primals: tuple, tangents: tuple) -> tuple:
    value, by_x, by_form = partials(*primals)
    return value, by_x * tangents[0] + by_form.dot(tangents[1])


def in_blocks(function: Callable[..., Any], terms: int) -> Callable[..., Any]:
    """`function` on a block of lanes at a time, if each has this many numbers for each node."""
    return partial(map_blocks, function, width=device_width(block_width(terms)))


def block_width(terms: int) -> int:
    return max(min(_MOST_LANES, _MOST_TERMS // terms), 1)


def _bend(integrand: Integrand, rule: Rule) -> tuple[Array, Array]:
    """The side, ±1, on which the integrand falls faster, and the groups until it is negligible.

    With poles on both sides, either bend may decay at first and grow later. From where it is
    negligible, the path can leave straight upwards, which adds nothing.
    """
    assert rule.negligible is not None
    last = np.moveaxis(rule.points()[:, :, -1], 1, 0)
    z = Pair(np.concatenate([last[0], -last[0]]), np.tile(last[1], (2, 1)))
    size = integrand.size_at(z, Pair(*np.tile(last[2:], (1, 2, 1)))) / rule.negligible**2
    bits = jnp.maximum(binary_exponent(jnp.where(size >= 0, size, jnp.inf)), 0)
    bits = stored(bits).reshape(2, last.shape[1], -1)
    # If it is nowhere negligible, the smallest term is the best place to stop.
    least = -largest(-bits, 1)
    numbers = jnp.arange(1, last.shape[1] + 1, dtype=size.dtype)[:, None]
    groups = stored(-largest(jnp.where(bits == least[:, None], -numbers, -jnp.inf), 1))
    # A side that falls only after a hump oscillates on it, so all terms up to the stop count.
    cost = least * 2**15 + total(jnp.where(numbers <= groups[:, None], bits, 0), 1)
    reached = jnp.minimum(least[0], least[1]) < -np.log2(rule.negligible)
    side = stored(
        jnp.where(reached, jnp.where(cost[0] <= cost[1], 1, -1), jnp.nan).astype(size.dtype)
    )
    return side, jnp.where(side > 0, groups[0], groups[1])
