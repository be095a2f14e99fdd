"""The law of X when it follows one of several laws, chosen at random."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._laws import algebra, arguments
from jaxoutage._laws.law import Law
from jaxoutage._numerics import checks, dispatch, host


class MixtureTerms(NamedTuple):
    components: Law  # [..., C]
    weights: Any  # [..., C], in proportion to the chances


class Mixture(Law):
    _name = "a mixture"

    @classmethod
    def of(cls, law: Law, axis: Any, weights: Any) -> "Mixture":
        number = arguments.axis_number(axis, law.shape)
        weights = _checked(weights, law.shape, number)
        shape = checks.common_batch(**{"the law": law.shape, "weights": weights.shape})
        terms = MixtureTerms(law._broadcast(shape), algebra.spread(weights, shape))
        last = len(shape) - 1
        terms = jax.tree.map(lambda x: host.namespace(x).moveaxis(x, number, last), terms)
        return cls(terms, shape[:number] + shape[number + 1 :])

    @property
    def _samples(self) -> float:
        return self._terms.components._samples * self._terms.weights.shape[-1]

    @property
    def _work(self) -> float:  # type: ignore[override]
        return self._terms.components._work * self._terms.weights.shape[-1] ** 0.5

    def _log_odds(self, x: Array) -> Array:
        odds = self._each(lambda law, x: law._log_odds(x), x)
        tails = jax.nn.log_sigmoid(jnp.stack([odds, -odds]))
        below, above = _log_average(tails, self._terms.weights)
        return below - above

    def _log_value(self, kind: str, x: Array) -> Array:
        if kind != "pdf":
            return super()._log_value(kind, x)
        logs = self._each(lambda law, x: law._log_value(kind, x), x)
        return _log_average(logs, self._terms.weights)

    def _centre(self, near: Array) -> tuple[Array, Array]:
        centres, sizes = self._each(lambda law, near: law._centre(near), near)
        weights = lax.stop_gradient(jnp.where(jnp.isfinite(sizes), self._terms.weights, 0))
        size = jnp.where(weights > 0, weights * sizes, 0).sum(-1) / weights.sum(-1)
        near = jnp.where(jnp.isnan(near), size, near)
        distances = jnp.where(weights > 0, abs(centres - near[:, None]), jnp.inf)
        is_nearest = np.arange(sizes.shape[-1]) == distances.argmin(-1)[:, None]
        return jnp.where(is_nearest, centres, 0).sum(-1), size

    def _mean(self) -> Array:
        return _average(self._terms.components._mean(), self._terms.weights)

    def _rate(self) -> Array:
        return _average(self._terms.components._rate(), self._terms.weights)

    def _expect(self, f: Callable[[Array], Any]) -> Array:
        def of_components(x: Array) -> Array:  # f's own arrays go with the last axes
            values = jnp.broadcast_to(f(jnp.moveaxis(x, -1, 0)), x.shape[-1:] + x.shape[:-1])
            return jnp.moveaxis(values, 0, -1)

        return _average(self._terms.components._expect(of_components), self._terms.weights)

    def _each(self, method: Callable[[Law, Array], Any], x: Array) -> Any:
        """A method of all the components, [elements, C]."""
        shape = self._terms.weights.shape
        flat = self._terms.components._map(lambda leaf, rank: lax.collapse(leaf, 0, rank))
        found = method(flat, jnp.broadcast_to(x[:, None], shape).ravel())
        return jax.tree.map(lambda y: y.reshape(shape), found)


def _checked(weights: Any, shape: checks.Shape, axis: int) -> Any:
    """The weights, with all the law's axes."""
    count = shape[axis]
    if count == 0:
        raise ValueError(f"axis {axis} of the shape {shape} is empty, so there is nothing to mix.")
    array = arguments.not_negative("weights", np.ones(count) if weights is None else weights)
    if array.shape == (count,):
        array = array.reshape([count if n == axis else 1 for n in range(len(shape))])
    if array.ndim != len(shape) or array.shape[axis] != count:
        raise ValueError(
            f"weights has shape {array.shape}, but the law has {shape} with {count} components on "
            f"axis {axis}. Pass {count} weights, or an array with all {len(shape)} axes."
        )
    checks.require("weights", array, lambda w: w.sum(axis) > 0, "positive for some component")
    return array


def _chances(weights: Array) -> tuple[Array, Array]:
    """The mask of the valid elements, and their weights scaled to a sum of 1."""
    valid = checks.is_nonnegative(weights).all(-1) & (weights > 0).any(-1)
    weights = jnp.where(valid[..., None], weights, 1)
    return valid, weights / weights.sum(-1, keepdims=True)


@jax.jit
@dispatch.own_settings()
def _average(values: Array, weights: Array) -> Array:
    (valid, chances), is_finite = _chances(weights), jnp.isfinite(values)
    finite = (chances * jnp.where(is_finite, values, 0)).sum(-1)
    # An infinite value counts only if it has a chance.
    others = jnp.where(is_finite | (jnp.isinf(values) & (chances == 0)), 0, values).sum(-1)
    return jnp.where(valid & (others == 0), finite, jnp.where(valid, others, jnp.nan))


def _log_average(logs: Array, weights: Array) -> Array:
    """log Σ chance · e^logs over the last axis. It has a slope in a chance of 0 too."""
    valid, chances = _chances(weights)
    valid &= ~jnp.isnan(logs).any(-1)
    top = lax.stop_gradient(jnp.where(chances > 0, logs, -jnp.inf).max(-1))
    is_finite = valid & jnp.isfinite(top)
    shifted = jnp.where(is_finite[..., None], logs - top[..., None], 0)
    shares = jnp.exp(jnp.minimum(shifted, np.log(jnp.finfo(logs.dtype).max) / 2))
    value = top + jnp.log((chances * shares).sum(-1))
    return jnp.where(is_finite, value, jnp.where(valid, top, jnp.nan))
