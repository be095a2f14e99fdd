"""The law of Σ a |y|²: a ratio whose denominator is 1, and a `Form` of `quadform`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxoutage._laws import algebra
from jaxoutage._laws.algebra import MeanAndCov
from jaxoutage._laws.kinds import amplitudes
from jaxoutage._laws.kinds.ratio import Ratio
from jaxoutage._laws.law import Law
from jaxoutage._laws.shared.slopes import lanes_last
from jaxoutage._numerics.checks import is_nonnegative
from jaxoutage._numerics.lanes import abs2
from jaxoutage.quadform import _core
from jaxoutage.quadform._core import Form, Level, Method

# The ergodic rate of more independent entries than this is found without their covariance matrix.
_MOST_DENSE = 64


class Power(Ratio):
    _name = "power"
    _work = 1

    def _log_value(self, kind: str, x: Array) -> Array:
        return self._evaluate(kind, x)

    def _quantile(self, p: Level) -> Array:
        return self._evaluate("quantile", p)

    def _log_odds(self, x: Array) -> Array:
        if self._terms.var is None:
            return super()._log_odds(x)
        return self._evaluate("cdf", x) - self._evaluate("sf", x)

    def _centre(self, near: Array) -> tuple[Array, Array]:
        return (self._sum_of_means(),) * 2

    def _mean(self) -> Array:
        return self._run("_sum_of_means")

    def _rate(self) -> Array:
        is_long = self._terms.cov is None and self._terms.mean.shape[-1] > _MOST_DENSE
        return Law._rate(self) if is_long else super()._rate()

    def _sum_of_means(self) -> Array:
        valid, form = self._of_each_entry()
        return jnp.where(valid, form.mean, jnp.nan)

    def _of_each_entry(self) -> tuple[Array, Form]:
        """The mask of the valid elements, and the form that independent entries would make."""
        terms = self._terms
        each = terms.mean, algebra.variances(MeanAndCov(*terms[:3])), terms.weights
        valid = (jnp.isfinite(each[0]) & jnp.isfinite(each[1]) & is_nonnegative(each[2])).all(-1)
        mean, var, weights = (jnp.where(valid, x.T, 0) for x in each)
        return valid, Form(weights * var, weights * abs2(mean))

    def _evaluate(self, kind: str, point: Any) -> Array:
        mean, cov, var, weights = lanes_last(self._terms)
        if var is None:
            noise = jnp.zeros_like(weights[0])
            return amplitudes.of_power(
                kind, point, amplitudes.Terms(mean, cov, weights, noise, None)
            )
        (valid, form), method = self._of_each_entry(), Method("contour")
        number = point.log if kind == "quantile" else point
        valid &= ~jnp.isnan(number)
        number = jnp.where(valid, number, -1)
        if kind == "quantile":
            value = _core.quantile(point._replace(log=number), form, method)
        else:
            value = _core.log_value(number, form, kind, method)
        return jnp.where(valid, value, jnp.nan)
