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

# From this many products in one matrix product, a library routine beats vectors across the lanes.
_MATRIX_PRODUCT = 2048

# A GPU wants far more lanes in flight than fit in a CPU's cache.
ACCELERATOR_WIDENING = 64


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
    """Σ a·b over `axis` of two broadcast arrays of one rank, never in a GPU's TF32."""
    summed = {n % a.ndim for n in (axis if isinstance(axis, tuple) else (axis,))}
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    free = [n for n in range(a.ndim - 1) if n not in summed and a.shape[n] != b.shape[n]]
    if free and math.prod(shape[n] for n in (*free, *summed)) >= _MATRIX_PRODUCT:
        return _matrix_product(a, b, [n for n in range(a.ndim) if n not in summed], shape)
    # The barrier keeps newer versions of XLA from recomputing the sum in all that uses it.
    return lax.optimization_barrier(lax.reduce_sum(a * b, tuple(sorted(summed))))


def stored(tree: Any) -> Any:
    """The same arrays, computed once. XLA would compute them again in each kernel that reads them.

    Some versions drop a barrier before they fuse, but none repeats a division.
    """
    return lax.optimization_barrier(jax.tree.map(_divided_by_one, tree))


def settled(array: Array) -> Array:
    """`stored` for a mask or a complex array too, so that all who read it see one rounding.

    Kernels differ in which products and sums they fuse. A sum that may cancel must be settled
    before it is normalised or decides a branch, or its length would be another vector's.
    """
    if array.dtype == bool:
        return stored(array.astype(float)) > 0
    if jnp.iscomplexobj(array):
        return lax.complex(*stored((array.real, array.imag)))
    return stored(array)


def abs2(z: Any) -> Any:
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
    blocks = -(-lanes // device_width(width))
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
    lanes, width = active.shape[-1], device_width(width)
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
        return jax.tree.map(lambda x, part: _put(x, index, part), state, new)

    return lax.fori_loop(0, -(-count // width), window, state)


@functools.partial(jax.jit, inline=True)
def _divided_by_one(x: Array) -> Array:
    return x / (x == x).astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _put(array: Array, index: Array, part: Array) -> Array:
    # XLA:GPU scatters anything wider than 64 bits one index at a time.
    if array.dtype == jnp.complex128 and jax.default_backend() != "cpu":
        return lax.complex(_put(array.real, index, part.real), _put(array.imag, index, part.imag))
    return array.at[..., index].set(part, mode="drop")


def _matrix_product(a: Array, b: Array, kept: list[int], shape: Shape) -> Array:
    operands: list[Any] = []
    for array in (a, b):
        axes = [n for n in range(array.ndim) if array.shape[n] == shape[n]]
        operands += [array.reshape([shape[n] for n in axes]), axes]
    return jnp.einsum(*operands, kept, precision="highest")


def device_width(width: int) -> int:
    """A width chosen for a CPU, widened if the work is for an accelerator."""
    return width if jax.default_backend() == "cpu" else width * ACCELERATOR_WIDENING


def _fold(pair: Callable[..., Array], reduce: Callable[..., Array], array: Array, axis: int) -> Any:
    if array.shape[axis] > UNROLL_LIMIT:
        return reduce(array, axis)
    return functools.reduce(pair, jnp.unstack(array, axis=axis))
