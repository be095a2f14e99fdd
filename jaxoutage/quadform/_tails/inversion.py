"""The one quantile search: Newton's method on the log of a tail, differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxoutage._numerics.lanes import lanewise
from jaxoutage._numerics.roots import Step, positive_root
from jaxoutage.quadform._contour.path import Partials


class Level(NamedTuple):
    """Which quantile is meant, by its smaller tail, which keeps its digits near both 0 and 1."""

    log: Any
    upper: Any  # whether the smaller tail is the upper

    @classmethod
    def of(cls, p: Any, kind: str) -> "Level":
        """Where the tail `kind`, "sf" or "cdf", is p."""
        xp: Any = np if isinstance(p, np.ndarray) else jnp
        smaller = xp.where(p > 0.5, 1 - p, p)
        log = xp.where(smaller == 0, -np.inf, xp.log(xp.where(smaller == 0, 1, smaller)))
        return cls(log.astype(jnp.result_type(float)), xp.asarray((p > 0.5) != (kind == "sf")))

    @property
    def score(self) -> Array:
        """About the quantile of a standard normal variable."""
        depth = jnp.where(self.log > -80, -ndtri(jnp.exp(self.log)), jnp.sqrt(-2 * self.log - 7))
        return jnp.where(self.upper, depth, -depth)


class Reading(NamedTuple):
    """What a search learns of a tail at one x."""

    log_tail: Array
    log_density: Array
    power: Array  # the k for which the log tail is most nearly linear in xᵏ. 0 stands for log x


def invert_tail(
    read: Callable[[Array], Reading],
    p: Level,
    start: Array,
    bracket: tuple[Array, Array],
    *,
    searching: bool,
    order: int = 2,
) -> Array:
    """The x > 0 at which a tail meets its target, or 0 or infinity if that is beyond the floats.

    Args:
        read: evaluates the tail.
        p: which tail it is, and its target.
        start: a guess at x.
        bracket: bounds on x.
        searching: whether a few digits are enough.
        order: of convergence. It is 3 if `read` takes its power from the second derivative.
    """
    limits = jnp.finfo(start.dtype)
    # A step raises the miss to the power `order`, so the step after a miss this small is the last.
    accuracy = 9e-6 if searching else 1e-12 if start.dtype == jnp.float64 else 1e-6
    tolerance = accuracy ** (1 / order) / (order - 1)

    def newton(x: Array) -> Step:
        log_tail, log_density, power = read(x)
        excess = jnp.where(p.upper, p.log - log_tail, log_tail - p.log)
        step = -excess * jnp.exp(log_tail - log_density - jnp.log(x))  # Newton's step in log x
        # The difference of two huge logarithms is only rounding, and could pass for a last step.
        step = jnp.where(abs(excess) < 0.01 / limits.eps, step, jnp.nan)
        close = abs(excess) <= tolerance
        # Newton's step in xᵏ multiplies x by (1 + k step)^(1 / k).
        change = jnp.maximum(power * step, -7 / 8)
        growth = jnp.where(abs(change) > limits.eps, jnp.log1p(change) / power, step)
        proposal = x * jnp.exp(growth)
        # An indefinite form's root may lie so near 0 that even the last step is larger than x.
        linear = x - excess * jnp.exp(log_tail - log_density)
        proposal = jnp.where(close & ~(abs(step) < 1), jnp.where(excess == 0, x, linear), proposal)
        at_end = jnp.where(excess > 0, x < 1.01 * limits.tiny, x > 0.99 * limits.max)
        beyond = at_end & ~close & ~((proposal >= limits.tiny) & (proposal <= limits.max))
        proposal = jnp.where(beyond, jnp.where(excess > 0, 0, jnp.inf), proposal)
        return Step(proposal, excess, close | beyond)

    return positive_root(newton, start, *bracket)


def slope_in_level(p: Level, by_x: Array) -> Array:
    """dx / d p.log at a quantile, from the slope in x of the log of the tail the contour summed."""
    # That tail is the smaller one, which `p.log` is of, except between the median and the mean.
    is_smaller = jnp.signbit(by_x) == p.upper
    return jnp.where(is_smaller, 1, -1 / jnp.expm1(-jnp.where(is_smaller, -1, p.log))) / by_x


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root(
    search: Callable[..., Array], partials: Partials, p: Level, form: Any, guess: Array
) -> Array:
    """`search(p, form, guess)`, differentiated as a root. `partials` are of the kind "near"."""
    return lanewise(search)(p, form, guess)


@root.defjvp
def _root_jvp(
    search: Callable[..., Array], partials: Partials, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (p, form, _), (dp, dform, _) = primals, tangents
    x = root(search, partials, *primals)
    _, by_x, by_form = partials(x, form)
    return x, dp.log * slope_in_level(p, by_x) - by_form.dot(dform)
