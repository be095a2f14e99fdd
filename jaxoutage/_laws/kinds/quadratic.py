"""The law of yᴴ A y, for any Hermitian A."""

import jax.numpy as jnp
from jax import Array

from jaxoutage._laws.law import Law
from jaxoutage.quadform import _core


class Quadratic(Law):
    _name = "a quadratic form"
    _work = 6

    def _log_odds(self, x: Array) -> Array:
        valid, form = self._terms.screened()
        inside = valid & jnp.isfinite(x)
        odds = _core.log_odds(jnp.where(inside, x, 0), form)
        odds = jnp.where(inside, odds, jnp.where(x < 0, -jnp.inf, jnp.inf))
        return jnp.where(valid & ~jnp.isnan(x), odds, jnp.nan)

    def _centre(self, near: Array) -> tuple[Array, Array]:
        return self._trace(), self._terms.screened()[1].size

    def _mean(self) -> Array:
        return self._run("_trace")

    def _trace(self) -> Array:
        """tr(A E y yᴴ)."""
        valid, (mean, cov, matrix) = self._terms.screened()
        value = (matrix.conj() * (cov + mean[:, None] * mean.conj())).real.sum((0, 1))
        return jnp.where(valid, value, jnp.nan)
