"""What a design maximises. Each stream has a merit: its ε-outage rate, or −log of its outage."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxoutage._design.geometry import smooth_max
from jaxoutage._design.problem import Problem
from jaxoutage._numerics.lanes import largest, total
from jaxoutage._outage import exact
from jaxoutage._outage.links import Moments, Vectors, moments, streams
from jaxoutage.quadform._quantile import gamma_quantile
from jaxoutage.quadform._tails import Method


def merits(objective: str, problem: Problem, vectors: Vectors, method: Method) -> Array:
    """[K, d, B], from the true distribution of each stream's form."""
    heard = streams(problem.links, vectors)
    if objective == "outage":
        return -exact.log_outage(heard, problem.target, method)
    return exact.rates(heard, problem.target, method)


def rough_target(objective: str, target: Array) -> Array:
    """The target as `rough_merits` takes it: ε becomes a standard normal score."""
    return jnp.where(target > 0, target, 1) if objective == "outage" else -ndtri(target)


def rough_merits(objective: str, problem: Problem, vectors: Vectors) -> Array:
    """A cheap guide to `merits`, from each form's mean and variance. It is never reported."""
    heard = moments(problem.links, vectors)
    if objective == "outage":
        return jnp.exp(jnp.arcsinh(_normal_score(heard, problem.target)))
    disturbance = gamma_quantile(heard.mean, heard.variance, problem.target) + heard.noise
    return jnp.log1p(heard.signal / jnp.where(disturbance > 0, disturbance, 1)) / exact.LOG2


def score(objective: str, merits: Array, weights: Array) -> Array:
    """[B]: the objective itself."""
    if objective == "sum":
        return total(total(weights * merits))
    parts, counted = _parts(objective, merits, weights)
    return -largest(jnp.where(counted, -parts, -jnp.inf))


def loss(objective: str, merits: Array, weights: Array, sharpness: Array | float) -> Array:
    """[B]: a smooth function that falls as `score` rises."""
    if objective == "sum":
        return -score(objective, merits, weights)
    parts, counted = _parts(objective, merits, weights)
    limits = jnp.finfo(parts.dtype)
    logs = jnp.log(jnp.clip(parts, limits.tiny**0.5, limits.max**0.5))
    return smooth_max(jnp.where(counted, -logs, -1e3), sharpness, axis=0)


def _parts(objective: str, merits: Array, weights: Array) -> tuple[Array, Array]:
    """The values whose least is the objective: users' rates, or streams' −log outages."""
    if objective == "max_min":
        return total(weights * merits, 1), largest(weights, 1) > 0
    return merits.reshape(-1, merits.shape[-1]), weights.reshape(-1, merits.shape[-1]) > 0


def _normal_score(heard: Moments, rate: Array) -> Array:
    """The inverse of `gamma_quantile` at τ, continued so that hopeless rates still have a slope."""
    size = heard.mean + heard.noise
    mean = jnp.where(size > 0, heard.mean + 1e-6 * size, 1)
    spread = jnp.sqrt(heard.variance / (3 * mean) ** 2 + 1e-5)
    ratio = exact.threshold(heard.signal, heard.noise, rate) / mean
    bend = 1 / 8
    root = jnp.maximum(ratio, bend) ** (1 / 3) + jnp.minimum(ratio - bend, 0) * 4 / 3
    return (root - 1) / spread + spread
