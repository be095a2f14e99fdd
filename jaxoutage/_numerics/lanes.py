"""Batch-last arrays: small axes first, then one axis of independent problems, the lanes.

A problem here is tiny (three users, two antennas), so vector units and GPU threads are only kept
busy when the lanes are the contiguous axis.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.checks import Shape

# Up to this length an axis is unrolled, which XLA vectorises far better than a real reduction.
UNROLL_LIMIT = 8

# A GPU wants far more lanes in flight than fit in a CPU's cache.
_ACCELERATOR_WIDENING = 64


def to_lanes(array: Any, batch: Shape, core: int) -> Array:
    """[..., *core] to [*core, lanes], broadcast to `batch` first."""
    shape = array.shape[array.ndim - core :]
    flat = jnp.broadcast_to(array, batch + shape).reshape(math.prod(batch), *shape)
    return jnp.moveaxis(flat, 0, -1)


def from_lanes(array: Array, batch: Shape) -> Array:
    """[*core, lanes] to [*batch, *core]."""
    return jnp.moveaxis(array, -1, 0).reshape(batch + array.shape[:-1])


def total(array: Array, axis: int = 0) -> Array:
    """The sum over a small axis."""
    return _fold(jnp.add, jnp.sum, array, axis)


def largest(array: Array, axis: int = 0) -> Array:
    """The maximum over a small axis."""
    return _fold(jnp.maximum, jnp.max, array, axis)


def inner(a: Array, b: Array, axis: int | tuple[int, ...]) -> Array:
    """Σ a·b over one axis of two broadcast complex arrays.

    No matrix unit is involved, so a GPU's TF32 cannot touch it. The barrier keeps newer versions
    of XLA from recomputing the sum inside everything that uses it.
    """
    return lax.optimization_barrier((a * b).sum(axis))


def abs2(z: Array) -> Array:
    """|z|², which unlike `abs` has a derivative at 0."""
    return z.real**2 + z.imag**2


def select(mask: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` over matching pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def take(tree: Any, index: Array) -> Any:
    """The lanes of a pytree at `index`."""
    return jax.tree.map(lambda x: jnp.take(x, index, axis=-1, mode="clip"), tree)


def concatenate(trees: list[Any]) -> Any:
    """Matching pytrees, one after another along the lanes."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *trees)


def repeat(tree: Any, times: int) -> Any:
    """`times` copies of a pytree, one after another along the lanes."""
    return jax.tree.map(lambda x: jnp.tile(x, times), tree)


def map_blocks(function: Callable[..., Any], *args: Any, width: int) -> Any:
    """`function(*args)` on about `width` lanes at a time, which bounds its memory."""
    lanes = jax.tree.leaves(args)[0].shape[-1]
    if lanes == 0:
        one = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], 1), x.dtype), args)
        shapes = jax.eval_shape(function, *one)
        return jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], 0), x.dtype), shapes)
    blocks = -(-lanes // _device_width(width))
    if blocks <= 1:
        return function(*args)
    size = -(-lanes // blocks)

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, blocks * size - lanes)], mode="edge")
        return jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, size), -2, 0)

    def join(x: Array) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], blocks * size)[..., :lanes]

    return jax.tree.map(join, lax.map(lambda a: function(*a), jax.tree.map(split, args)))


def update_where(
    active: Array, step: Callable[[Any, Any], Any], state: Any, fixed: Any, width: int
) -> Any:
    """Replace the active lanes of `state` by `step(state, fixed)`, spending no time on the rest."""
    lanes, width = active.shape[-1], _device_width(width)
    if lanes <= width:
        return lax.cond(
            active.any(), lambda: select(active, step(state, fixed), state), lambda: state
        )
    count = active.sum()
    size = -(-lanes // width) * width
    queue = lax.cond(
        count > 0,
        lambda: jnp.flatnonzero(active, size=size, fill_value=lanes),
        lambda: jnp.zeros(size, int),
    )

    def window(number: Array, state: Any) -> Any:
        index = lax.dynamic_slice_in_dim(queue, number * width, width)
        new = step(take(state, index), take(fixed, index))
        return jax.tree.map(lambda x, part: x.at[..., index].set(part, mode="drop"), state, new)

    return lax.fori_loop(0, -(-count // width), window, state)


def _device_width(width: int) -> int:
    return width if jax.default_backend() == "cpu" else width * _ACCELERATOR_WIDENING


def _fold(pair: Callable[..., Array], reduce: Callable[..., Array], array: Array, axis: int) -> Any:
    if array.shape[axis] > UNROLL_LIMIT:
        return reduce(array, axis)
    return functools.reduce(pair, jnp.unstack(array, axis=axis))
