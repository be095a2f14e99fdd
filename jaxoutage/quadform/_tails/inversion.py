"""What every quantile search shares: the level, the Newton step, and the slope in the level."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._numerics.roots import Step


class Level(NamedTuple):
    """A quantile's probability, held as its smaller tail, to keep its digits near 0 and 1."""

    log: Any  # of the smaller tail
    upper: Any  # whether the smaller tail is the upper one

    @classmethod
    def of(cls, p: Any, kind: str) -> "Level":
        """The level at which the tail `kind`, "sf" or "cdf", equals p."""
        xp: Any = np if isinstance(p, np.ndarray) else jnp
        smaller = xp.where(p > 0.5, 1 - p, p)
        log = xp.where(smaller == 0, -np.inf, xp.log(xp.where(smaller == 0, 1, smaller)))
        return cls(log.astype(jnp.result_type(float)), xp.asarray((p > 0.5) != (kind == "sf")))

    @property
    def score(self) -> Array:
        """The quantile of a standard normal variable at this level, to within 5e-4.

        This is Abramowitz and Stegun's 26.2.23, which is a twentieth of `ndtri`'s code.
        """
        t = jnp.sqrt(-2 * jnp.maximum(self.log, -1e12))
        above = 2.515517 + t * (0.802853 + t * 0.010328)
        depth = t - above / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
        return jnp.where(self.upper, depth, -depth)


def newton_step(
    x: Array,
    log_tail: Array,
    log_density: Array,
    power: Array,
    p: Level,
    searching: bool,
    order: int,
) -> Step:
    """A step from x > 0 towards the quantile. One beyond the floats is found as 0 or infinity.

    Args:
        log_tail, log_density: of the tail that `p` names, and of the density, at x.
        power: the k for which the log tail is most nearly linear in xᵏ. 0 stands for log x.
        searching: whether a few digits are enough.
        order: of convergence. It is 3 if `power` comes from the second derivative, and else 2.
    """
    limits = jnp.finfo(x.dtype)
    excess = jnp.where(p.upper, p.log - log_tail, log_tail - p.log)
    # Each step raises the error to the power `order`, so from this close one more step is enough.
    accuracy = 9e-6 if searching else 1e-12 if x.dtype == jnp.float64 else 1e-6
    close = abs(excess) <= accuracy ** (1 / order)
    step = -excess * jnp.exp(log_tail - log_density - jnp.log(x))  # Newton's step in log x
    # The difference of two huge logarithms is only rounding, and could pass for a last step.
    step = jnp.where(abs(excess) < 0.01 / limits.eps, step, jnp.nan)
    # Newton's step in xᵏ multiplies x by (1 + k step)^(1 / k). Far from the root a measured k can
    # be mostly rounding, so its effect is limited.
    power = jnp.clip(power, -0.5 / abs(step), jnp.maximum(0.5 / abs(step), 1))
    change = jnp.maximum(power * step, -7 / 8)
    proposal = x * jnp.exp(jnp.where(abs(change) > limits.eps, jnp.log1p(change) / power, step))
    # An indefinite form's root may lie so near 0 that even the last step is larger than x.
    linear = jnp.where(excess == 0, x, x - excess * jnp.exp(log_tail - log_density))
    proposal = jnp.where(close & ~(abs(step) < 1), linear, proposal)
    at_end = jnp.where(excess > 0, x < 1.01 * limits.tiny, x > 0.99 * limits.max)
    beyond = at_end & ~close & ~((proposal >= limits.tiny) & (proposal <= limits.max))
    proposal = jnp.where(beyond, jnp.where(excess > 0, 0, jnp.inf), proposal)
    return Step(proposal, excess, close | beyond)


def slope_in_level(p: Level, by_x: Array) -> Array:
    """dx / d p.log at a quantile. `by_x` is the slope of the log of the tail beyond the mean."""
    # That tail is the smaller one, which `p.log` is of, except between the median and the mean.
    is_smaller = jnp.signbit(by_x) == p.upper
    return jnp.where(is_smaller, 1, -1 / jnp.expm1(-jnp.where(is_smaller, -1, p.log))) / by_x


def gamma_quantile(mean: Array, variance: Array, score: Array) -> Array:
    """The Wilson–Hilferty approximation to the quantile that has this standard normal score."""
    positive = variance > 0
    spread = jnp.sqrt(jnp.where(positive, variance, 1)) / jnp.where(positive, 3 * mean, jnp.inf)
    return mean * jnp.maximum(1 + spread * (score - spread), 0.05) ** 3
