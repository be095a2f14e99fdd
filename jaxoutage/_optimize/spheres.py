"""The geometry of a product of complex unit spheres, and a smooth maximum.

A point is a pytree whose arrays hold unit vectors along axis −2. That is the antenna axis both of
`Beams` and of the batch-last layout.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxoutage._numerics.lanes import abs2, inner, largest, total
from jaxoutage._runtime import own_settings


@own_settings()
def normalize(point: Any) -> Any:
    """Scale every column (axis −2) of an array or a pytree, such as `Beams`, to unit norm.

    A zero column stays zero.
    """

    def unit(x: Array) -> Array:
        if jnp.ndim(x) < 2:
            raise ValueError(
                f"point holds an array of shape {jnp.shape(x)}, but its vectors must be columns, "
                "[..., N, d]. For one vector, pass vector[:, None]."
            )
        x = jnp.asarray(x)
        square = total(abs2(x), -2)[..., None, :]
        return x * lax.rsqrt(jnp.where(square > 0, square, 1))

    return jax.tree.map(unit, point)


@own_settings()
def tangent(point: Any, gradient: Any) -> Any:
    """The direction of steepest ascent along the spheres, from `jax.grad`'s result at `point`.

    For complex input JAX returns the conjugate of the ascent direction, which this undoes.
    """
    return jax.tree.map(lambda x, g: g.conj() - x * radial_part(x, g), point, gradient)


def project(point: Any, step: Any) -> Any:
    """The part of a step that runs along the spheres."""
    return tangent(point, jax.tree.map(jnp.conj, step))


def radial_part(columns: Array, gradient: Array) -> Array:
    """The slope along each column itself, [..., 1, d]."""
    return inner(columns, gradient, -2).real[..., None, :]


@own_settings()
def retract(point: Any, step: Any) -> Any:
    """Take `step`, such as an optax update, from `point` and return to the spheres."""
    return normalize(jax.tree.map(jnp.add, point, step))


@own_settings()
def smooth_max(values: ArrayLike, sharpness: ArrayLike, axis: int | None = None) -> Array:
    """log Σ exp(sharpness · values) / sharpness, over `axis` or else over everything.

    It is smooth, and lies above the maximum of n values by at most log(n) / sharpness.
    """
    array = jnp.asarray(values, float)
    array = array.reshape(-1) if axis is None else jnp.moveaxis(array, axis, 0)
    top = lax.stop_gradient(largest(array))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return top + jnp.log(total(jnp.exp(sharpness * (array - top)))) / sharpness
