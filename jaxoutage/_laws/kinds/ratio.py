"""The law of Σ a |y|² / (Σ b |y|² + noise). It is at most x where Σ (a − x b) |y|² ≤ x · noise."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._laws.law import Law
from jaxoutage._numerics.lanes import abs2
from jaxoutage.quadform import _core


class Ratio(Law):
    """Its terms are any whose `screened` gives a `Quotient`."""

    _name = "a ratio"
    _work = 6

    def _log_odds(self, x: Array) -> Array:
        valid, ratio = self._terms.screened()
        inside = valid & (x >= 0) & (x < jnp.inf)
        safe = jnp.where(inside, x, 1)
        shrink = 1 / lax.stop_gradient(jnp.maximum(safe, 1))  # so that no product overflows
        weights = ratio.signal * shrink - (safe * shrink) * ratio.interference
        odds = _core.log_odds(
            (safe * shrink) * ratio.noise, _core.Quadratic(ratio.mean, ratio.cov, weights)
        )
        odds = jnp.where(inside, odds, jnp.where(x < 0, -jnp.inf, jnp.inf))
        return jnp.where(valid & ~jnp.isnan(x), odds, jnp.nan)

    def _log_value(self, kind: str, x: Array) -> Array:
        if kind == "pdf":  # At 0 the density is its limit from above.
            least = lax.stop_gradient(self._centre(x)[1]) * jnp.finfo(x.dtype).eps ** 2
            x = jnp.where(x == 0, least, x)
        return super()._log_value(kind, x)

    def _centre(self, near: Array) -> tuple[Array, Array]:
        ratio = self._terms.screened()[1]
        powers = abs2(ratio.mean) + _core.diagonal(ratio.cov)
        above, below = ((weights * powers).sum(0) for weights in (ratio.signal, ratio.interference))
        below += ratio.noise
        centre = above / jnp.where(below > 0, below, 1)
        return (jnp.where((below > 0) | (above == 0), centre, jnp.inf),) * 2

    def _mean(self) -> Array:
        return self._run("_integral", False, work=20)

    def _rate(self) -> Array:
        return self._run("_integral", True, work=3)

    def _integral(self, of_log: bool) -> Array:
        valid, ratio = self._terms.screened()
        value = _core.mean_log1p(ratio) / math.log(2) if of_log else _core.mean_quotient(ratio)
        return jnp.where(valid, value, jnp.nan)
