"""Batch-last arrays: small axes first, then one axis of independent problems, the lanes.

A problem here is tiny (three users, two antennas). A CPU's vector units and a GPU's threads are
only kept busy if they work on many problems at once, so those must be the contiguous, last axis.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.checks import Shape
from jaxoutage._runtime import current_device, own_settings

# A sum over an axis up to this long is written out term by term. XLA vectorises that far better.
UNROLL_LIMIT = 8

# With this few lanes there is little to vectorise, so code that compiles sooner is preferred.
FEW_LANES = 16

# A matrix product with this many multiplications in each lane is faster in a library routine.
_MATRIX_PRODUCT = 2048

# A GPU needs this many times more lanes at once than fit in a CPU's cache.
ACCELERATOR_WIDENING = 64

# Older versions of XLA drop an optimisation barrier before they fuse operations into kernels.
_KEEPS_BARRIERS = jax.__version_info__ >= (0, 12)


def total(array: Array, axis: int = 0) -> Array:
    """The sum over a small axis."""
    return _reduce(jnp.add, jnp.sum, array, axis)


def largest(array: Array, axis: int = 0) -> Array:
    """The maximum over a small axis."""
    return _reduce(jnp.maximum, jnp.max, array, axis)


def inner(a: Array, b: Array, axis: int | tuple[int, ...]) -> Array:
    """Σ a·b over `axis`, for two arrays of the same rank that broadcast.

    Unlike `matmul`, it is fast for tiny matrices, and never uses a GPU's low-precision TF32.
    """
    summed = {n % a.ndim for n in (axis if isinstance(axis, tuple) else (axis,))}
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    free = [n for n in range(a.ndim - 1) if n not in summed and a.shape[n] != b.shape[n]]
    if free and math.prod(shape[n] for n in (*free, *summed)) >= _MATRIX_PRODUCT:
        return _matrix_product(a, b, [n for n in range(a.ndim) if n not in summed], shape)
    found = lax.reduce_sum(a * b, tuple(sorted(summed)))
    # Without the barrier, XLA would compute the sum again in each kernel that reads it.
    return lax.optimization_barrier(found) if any(shape[n] > 1 for n in summed) else found


def stored(tree: Any) -> Any:
    """The same arrays, computed once and written to memory.

    Otherwise XLA recomputes an array inside every kernel that reads it. That costs time, and each
    copy may round differently. That matters for a sum whose terms may cancel, since its copies can
    then differ completely. Store it before it decides a branch or is normalised, or else one copy
    may be divided by the norm of another.
    """

    def rebuilt(like: Array, parts: list[Array]) -> Array:
        if like.dtype == bool:
            return parts[0] > 0
        return lax.complex(*parts) if jnp.iscomplexobj(like) else parts[0]

    # A plain barrier compiles sooner, but a CPU vectorises only the real parts of complex arrays.
    if _KEEPS_BARRIERS and (_has_few_lanes(tree) or not on_cpu()):
        return lax.optimization_barrier(tree)
    return jax.tree.map(rebuilt, tree, lax.optimization_barrier(jax.tree.map(_real_parts, tree)))


def apart(tree: Any) -> Any:
    """A function's inputs, kept from fusing with their source if there are few lanes.

    Every use of the function then gives the same kernels, which XLA compiles only once.
    """
    return lax.optimization_barrier(tree) if _has_few_lanes(tree) else tree


def abs2(z: Any) -> Any:
    """|z|², which unlike `abs` has a derivative at 0."""
    return z.real**2 + z.imag**2


def select(mask: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` over matching pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def take(tree: Any, index: Array) -> Any:
    """The lanes of a pytree at `index`."""

    def each(x: Array) -> Array:
        if x.shape[-1] == 1:  # one large draw fills the block, and broadcasting avoids a copy
            return jnp.broadcast_to(x, x.shape[:-1] + index.shape)
        return jnp.take(x, index, axis=-1, mode="clip")

    return jax.tree.map(each, tree)


def put(tree: Any, index: Array, parts: Any) -> Any:
    """A pytree with its lanes at `index` replaced. An index beyond the last lane is ignored."""

    def whole(array: Array, part: Array) -> Array:
        return array.at[..., index].set(part, mode="drop")

    def in_halves(array: Array, part: Array) -> Array:
        return lax.complex(whole(array.real, part.real), whole(array.imag, part.imag))

    def each(array: Array, part: Array) -> Array:
        # XLA:GPU scatters numbers wider than 64 bits one index at a time.
        if array.dtype == jnp.complex128:
            return lax.platform_dependent(array, part, cpu=whole, default=in_halves)
        return whole(array, part)

    return jax.tree.map(each, tree, parts)


def concatenate(trees: list[Any]) -> Any:
    """Matching pytrees, one after another along the lanes."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *trees)


def repeat(tree: Any, times: int) -> Any:
    """`times` copies of a pytree, one after another along the lanes."""
    return jax.tree.map(lambda x: jnp.tile(x, times), tree)


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def device_width(width: int) -> int:
    """A number of lanes that was chosen for a CPU, widened if the work is for an accelerator."""
    return width if on_cpu() else width * ACCELERATOR_WIDENING


def map_blocks(function: Callable[..., Any], *args: Any, width: int, axis: int = -1) -> Any:
    """`function(*args)` on at most `width` lanes at a time. The lanes are `axis` of every array."""
    lanes = jax.tree.leaves(args)[0].shape[axis]
    if lanes == 0:  # `function` may reduce over its lanes, so it needs one
        one = jax.tree.map(lambda x: x.sum(axis, x.dtype, keepdims=True), args)
        return jax.tree.map(lambda x: lax.slice_in_dim(x, 0, 0, axis=axis), function(*one))
    blocks = -(-lanes // width)
    if blocks == 1:
        return function(*args)
    size = -(-lanes // blocks)

    def split(x: Array) -> Array:
        padding = [(0, (blocks * size - lanes) * (n == axis % x.ndim)) for n in range(x.ndim)]
        return _split_first_axis(jnp.pad(x, padding, mode="edge"), axis, blocks)

    def join(x: Array) -> Array:
        return lax.slice_in_dim(_join_first_axis(x, axis), 0, lanes, axis=axis)

    return jax.tree.map(join, lax.map(lambda a: function(*a), jax.tree.map(split, args)))


def lanewise(function: Callable[..., Any], axis: int = -1) -> Callable[..., Any]:
    """`function`, made so that an outer `vmap` gives it more lanes instead of a new axis.

    It must treat each lane on its own, take all its arrays as arguments, and have the lanes as
    `axis` of every argument and result. It cannot be differentiated, so use it inside `custom_jvp`.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    @own_settings()
    def with_more_lanes(size: int, is_mapped: list[Any], *args: Any) -> tuple[Any, Any]:
        def merged(mapped: bool, x: Array) -> Array:
            return _join_first_axis(x if mapped else lax.broadcast(x, (size,)), axis)

        if size == 0:
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
            found = jax.vmap(function, axes)(*args)
        else:
            found = wrapped(*jax.tree.map(merged, tuple(is_mapped), args))
            found = jax.tree.map(lambda x: _split_first_axis(x, axis, size), found)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


def update_where(
    active: Array, step: Callable[[Any, Any], Any], state: Any, fixed: Any, width: int
) -> Any:
    """Replace the active lanes of `state` by `step(state, fixed)`, spending no time on the rest.

    The active lanes are gathered into groups of `width` on a CPU, and of more on an accelerator.
    """
    lanes, width = active.shape[-1], device_width(width)
    if lanes <= width * (1 if on_cpu() else 2):  # a GPU gains nothing by gathering two groups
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

    def group(number: Array, state: Any) -> Any:
        index = lax.dynamic_slice_in_dim(queue, number * width, width)
        # The last group is padded with copies of its first lane, which add no loop iterations.
        source = jnp.where(index < lanes, index, index[0])
        return put(state, index, step(take(state, source), take(fixed, source)))

    return lax.fori_loop(0, -(-count // width), group, state)


@functools.partial(jax.jit, inline=True)
def _real_parts(x: Array) -> list[Array]:
    """The real arrays that make up `x`, each divided by 1 in a way that XLA cannot simplify.

    Some versions of XLA drop an optimisation barrier, but none duplicates a division.
    """
    if jnp.issubdtype(x.dtype, jnp.integer):
        return [x]
    parts = [x.real, x.imag] if jnp.iscomplexobj(x) else [x.astype(float) if x.dtype == bool else x]
    return [part / (part == part).astype(part.dtype) for part in parts]


def _has_few_lanes(tree: Any) -> bool:
    return all(jnp.shape(x)[-1:] <= (FEW_LANES,) for x in jax.tree.leaves(tree))


def _split_first_axis(x: Array, axis: int, parts: int) -> Array:
    """Cut `axis` into equal parts, and list them along a new axis 0."""
    place = axis % x.ndim
    shape = (*x.shape[:place], parts, x.shape[place] // parts, *x.shape[place + 1 :])
    return jnp.moveaxis(x.reshape(shape), place, 0)


def _join_first_axis(x: Array, axis: int) -> Array:
    """The inverse of `_split_first_axis`."""
    place = axis % (x.ndim - 1)
    return lax.collapse(jnp.moveaxis(x, 0, place), place, place + 2)


def _matrix_product(a: Array, b: Array, kept: list[int], shape: Shape) -> Array:
    operands: list[Any] = []
    for array in (a, b):
        axes = [n for n in range(array.ndim) if array.shape[n] == shape[n]]
        operands += [array.reshape([shape[n] for n in axes]), axes]
    return jnp.einsum(*operands, kept, precision="highest")


def _reduce(pair: Callable[..., Array], reduce: Callable[..., Array], x: Array, axis: int) -> Any:
    if x.shape[axis] > UNROLL_LIMIT:
        return reduce(x, axis)
    return functools.reduce(pair, jnp.unstack(x, axis=axis))
