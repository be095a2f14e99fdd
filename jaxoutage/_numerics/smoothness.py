"""Small functions that keep derivatives honest."""

import jax
import jax.numpy as jnp
from jax import Array


def not_negative(value: Array) -> Array:
    """Lift rounding below zero, and keep the derivative."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0))


def in_range(value: Array) -> Array:
    """Positive, and safe to multiply by another such number, as a derivative may."""
    limits = jnp.finfo(value.dtype)
    return jnp.clip(value, limits.tiny**0.5, limits.max**0.5)


@jax.custom_jvp
def first_order_only(value: Array, where: Array) -> Array:
    """`value`, but with NaN second derivatives at `where`, in place of plausible wrong ones."""
    return value


@first_order_only.defjvp
def _first_order_only_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return primals[0], tangents[0] * without_derivative(jnp.ones_like(primals[0]), *primals)


@jax.custom_jvp
def without_derivative(value: Array, of: Array, where: Array) -> Array:
    """`value`, whose derivative in `of` (of the same shape) is NaN at `where`."""
    return value


@without_derivative.defjvp
def _without_derivative_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    value, _, where = primals
    return value, tangents[0] + tangents[1] * jnp.where(where, jnp.nan, 0)
