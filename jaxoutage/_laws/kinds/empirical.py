"""The law of anything that can be sampled, smoothed so that a design on it converges.

Each of the N samples is spread into a logistic distribution. Its deviation is N^(−1/4) times the
local scale of the samples, which is the slope of their quantile in its normal score. So the law
does not depend on units, follows skewed and heavy tails, and has a bias of about half its standard
error. That bias widens the tails, against the optimism of a design that was fitted to the samples.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.special import ndtri

from jaxoutage._laws import arguments
from jaxoutage._laws.law import Law
from jaxoutage._numerics import checks, dispatch, host

# In normal scores: the distance between the knots at which the local scale is measured, and how far
# to each side of a knot the samples count.
_KNOT_STEP, _KNOT_REACH = 0.5, 0.9


class EmpiricalTerms(NamedTuple):
    samples: Any  # [..., N]. An invalid element has NaN in all of them
    widths: Any  # of each sample's logistic distribution, or 0 at an atom


class Empirical(Law):
    """A law from samples. Its means are the samples' own, with no smoothing."""

    _name = "samples"

    @dispatch.own_settings()
    def standard_error(self, x: ArrayLike) -> Array:
        """Of `cdf(x)` and `sf(x)`. At x = `ppf(p)`, it is the error of the probability p.

        It is at least 1 / N, since the samples say nothing of a smaller tail. Over `pdf(x)`, it is
        the error of the quantile x itself.
        """
        below = self.cdf(x)
        return jnp.sqrt(jnp.maximum(below * (1 - below), 1 / self._samples) / self._samples)

    @property
    def _samples(self) -> float:
        return self._terms.samples.shape[-1]

    def _log_odds(self, x: Array) -> Array:
        valid, scores, _ = self._scores(x)
        odds = _log_sum_of_sigmoids(scores) - _log_sum_of_sigmoids(-scores)
        return jnp.where(valid, odds, jnp.nan)

    def _log_value(self, kind: str, x: Array) -> Array:
        if kind != "pdf":
            return super()._log_value(kind, x)
        valid, scores, widths = self._scores(x)
        is_smooth = jnp.isfinite(scores)
        scores, has_density = jnp.where(is_smooth, scores, 0), is_smooth.any(-1)
        logs = jax.nn.log_sigmoid(scores) + jax.nn.log_sigmoid(-scores) - jnp.log(widths)
        logs = jnp.where(is_smooth | ~has_density[:, None], logs, -jnp.inf)
        value = jax.nn.logsumexp(logs, -1) - math.log(self._samples)
        return jnp.where(valid, jnp.where(has_density, value, -jnp.inf), jnp.nan)

    def _centre(self, near: Array) -> tuple[Array, Array]:
        samples = self._terms.samples
        size = abs(samples).mean(-1)
        distances = abs(samples - jnp.where(jnp.isnan(near), samples.mean(-1), near)[:, None])
        is_nearest = np.arange(self._samples) == distances.argmin(-1)[:, None]
        return jnp.where(is_nearest, samples, 0).sum(-1), size

    def _mean(self) -> Array:
        return self._expect(lambda x: x)

    @dispatch.own_settings()
    def _expect(self, f: Callable[[Array], Any]) -> Array:
        samples = jnp.moveaxis(self._terms.samples, -1, 0)
        valid = ~jnp.isnan(samples[0])
        values = checks.as_real("f(x)", f(jnp.where(valid, samples, 1)))
        return jnp.where(valid, jnp.broadcast_to(values, samples.shape).mean(0), jnp.nan)

    def _scores(self, x: Array) -> tuple[Array, Array, Array]:
        """The mask of the valid elements, (x − samples) / widths, and widths that are not 0."""
        (samples, widths), x = self._terms, x[:, None]
        valid = ~jnp.isnan(samples[:, :1] + jnp.where(jnp.isnan(x), x, 0))
        is_smooth = valid & (widths > 0) & jnp.isfinite(x)
        widths = jnp.where(is_smooth, widths, 1)
        scores = jnp.where(is_smooth, x - samples, 0) / widths
        steps = jnp.where(x >= samples, jnp.inf, -jnp.inf)
        return valid[:, 0], jnp.where(is_smooth, scores, steps), widths


def empirical(samples: ArrayLike, axis: int = -1) -> Empirical:
    """The `Law` of a real variable of which there are only samples, such as a log-determinant.

    Its `cdf` and `ppf` are smooth in the samples, so `minimize` converges on them. The law also has
    the method `standard_error`. A quantile with fewer than 5 samples beyond it is refused. A design
    is a little better on its own samples than in truth, so judge it on fresh ones.

    Args:
        samples: real and independent, along `axis`. The other axes are the law's `shape`.
        axis: of `samples`.
    """
    array = checks.as_real("samples", samples)
    number = arguments.axis_number(axis, array.shape)
    if array.shape[number] < 2:
        raise ValueError(
            f"samples has shape {array.shape}, but needs at least 2 along axis {axis}. Name the "
            "axis of the samples with axis=."
        )
    checks.require("samples", array, np.isfinite, "finite (no NaN or infinity)")
    array = host.namespace(array).moveaxis(array, number, -1)
    return Empirical(_smoothed(array), array.shape[:-1])


@jax.jit
@dispatch.own_settings()
def _smoothed(samples: Array) -> EmpiricalTerms:
    valid, limits = jnp.isfinite(samples).all(-1, keepdims=True), jnp.finfo(samples.dtype)
    samples = jnp.where(valid, samples, 0)
    knots, scales = _local_scales(jnp.sort(samples, stable=False))
    unit = lax.stop_gradient(jnp.maximum(scales.max(0), limits.tiny**0.5))

    def square(knot: Array, scale: Array) -> Array:
        distance = (scale / unit) ** 2 + ((samples - knot) / unit) ** 2
        return jnp.clip(distance, limits.tiny**0.4, limits.max**0.4)

    # Each sample takes the scales of the knots that are near it, by Shepard's interpolation. The
    # knots take turns, so that no array is larger than the samples.
    def nearer(least: Array, knot: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.minimum(least, lax.stop_gradient(square(*knot))), None

    @jax.checkpoint
    def add(sums: tuple[Array, Array], knot: tuple[Array, Array]) -> tuple[Any, None]:
        nearness = (least / square(*knot)) ** 2
        return (sums[0] + nearness * knot[1], sums[1] + nearness), None

    least = lax.scan(nearer, jnp.full_like(samples, jnp.inf), (knots, scales))[0]
    scale = jnp.divide(*lax.scan(add, (jnp.zeros_like(samples),) * 2, (knots, scales))[0])
    is_atom = scale <= 16 * limits.eps * abs(samples) + limits.tiny**0.35 * unit
    widths = jnp.where(is_atom, 0, scale * (3**0.5 / np.pi * samples.shape[-1] ** -0.25))
    return EmpiricalTerms(jnp.where(valid, samples, jnp.nan), widths)


def _local_scales(ordered: Array) -> tuple[Array, Array]:
    """The height and the slope, [knots, ..., 1], of lines fitted to the samples by their scores."""
    count = ordered.shape[-1]
    scores = ndtri((np.arange(count) + 0.5) / count).astype(ordered.dtype)
    last = int(max(scores[-1] - _KNOT_STEP, 0) / _KNOT_STEP)

    @jax.checkpoint
    def fit(knot: Array) -> tuple[Array, Array]:
        offsets = lax.broadcast_to_rank(scores - knot, ordered.ndim)
        weights = jnp.maximum(1 - (offsets / (_KNOT_REACH + 2 / count)) ** 2, 0) ** 3
        weights /= weights.sum()
        offsets -= (weights * offsets).sum()
        height = (weights * ordered).sum(-1, keepdims=True)
        rise = (weights * offsets * (ordered - height)).sum(-1, keepdims=True)
        return height, jnp.maximum(rise, 0) / (weights * offsets**2).sum()

    return lax.map(fit, (_KNOT_STEP * np.arange(-last, last + 1)).astype(ordered.dtype))


def _log_sum_of_sigmoids(scores: Array) -> Array:
    """Over the last axis. It keeps its digits and its slope however low all the scores are."""
    top = lax.stop_gradient(jnp.minimum(scores.max(-1, keepdims=True), 0))
    shift, most = jnp.where(top > -jnp.inf, top, 0), np.log(jnp.finfo(scores.dtype).max) / 4
    shares = 1 / (jnp.exp(shift) + jnp.exp(jnp.minimum(shift - scores, most)))
    return top[..., 0] + jnp.log(shares.sum(-1))
