"""The one quantile search: Newton's method on the log of a tail, differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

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


def invert_tail(
    logs: Callable[[Array], tuple[Array, Array]],
    p: Level,
    start: Array,
    bracket: tuple[Array, Array],
    *,
    searching: bool,
    in_logs: Array,
) -> Array:
    """The x > 0 at which a tail meets its target, or 0 or infinity beyond the floats.

    Args:
        logs: the log of the tail at x, and of the density.
        p: the tail, and its value.
        start: a guess.
        bracket: bounds on x.
        searching: whether a few digits will do.
        in_logs: where the log tail is more nearly linear in log x than in x.
    """
    limits = jnp.finfo(start.dtype)
    # Newton's method squares the miss, so the step after a miss this small is the last.
    tolerance = 3e-3 if searching else 1e-6 if start.dtype == jnp.float64 else 1e-3

    def newton(x: Array) -> Step:
        log_tail, log_density = logs(x)
        excess = jnp.where(p.upper, p.log - log_tail, log_tail - p.log)
        step = -excess * jnp.exp(log_tail - log_density - jnp.log(x))
        # The difference of two huge logarithms is only rounding, and could pass for a last step.
        step = jnp.where(abs(excess) < 0.01 / limits.eps, step, jnp.nan)
        close = abs(excess) <= tolerance
        factor = jnp.where(in_logs, jnp.exp(step), jnp.maximum(1 + step, 1 / 8))
        last = jnp.where(
            abs(step) < 1, x * (1 + step), x - excess * jnp.exp(log_tail - log_density)
        )
        proposal = jnp.where(close, last, x * factor)
        at_end = jnp.where(excess > 0, x < 1.01 * limits.tiny, x > 0.99 * limits.max)
        beyond = at_end & ~close & ~((proposal >= limits.tiny) & (proposal <= limits.max))
        proposal = jnp.where(beyond, jnp.where(excess > 0, 0, jnp.inf), proposal)
        return Step(proposal, excess, close | beyond)

    return positive_root(newton, start, *bracket)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root(search: Callable[..., Array], partials: Partials, p: Level, form: Any) -> Array:
    """`search(p, form)`, differentiated as a root. `partials` are those of the nearer tail."""
    return search(p, form)


@root.defjvp
def _root_jvp(
    search: Callable[..., Array], partials: Partials, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (p, form), (dp, dform) = primals, tangents
    x = root(search, partials, p, form)
    _, by_x, by_form = partials(x, form)
    # The nearer tail is the smaller, except between the median and the mean.
    is_smaller = jnp.signbit(by_x) == p.upper
    by_level = jnp.where(is_smaller, 1, -1 / jnp.expm1(-jnp.where(is_smaller, -1, p.log)))
    return x, dp.log * (by_level / by_x) - by_form.dot(dform)
