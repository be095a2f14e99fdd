"""Bookkeeping on concrete arrays is done in NumPy, because JAX would compile it for each shape."""

import math
from types import ModuleType
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._numerics.checks import is_traced

_ALIGNMENT = 64


def is_tracing() -> bool:
    """Whether the caller is under `jit`, `vmap`, `grad` or the like, whatever its arguments."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current != jax.extend.core.get_opaque_trace_state()


def placed_devices(tree: Any) -> set[Any]:
    """The devices on which the user put any of these arrays. A traced array does not say."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    return {device for array in arrays if array.committed for device in array.sharding.device_set}


def namespace(*trees: Any) -> ModuleType:
    """NumPy, unless the arrays are traced, placed by the user, or on an accelerator."""

    def stays(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and (
            isinstance(leaf, jax.core.Tracer) or leaf.committed or _platform(leaf) != "cpu"
        )

    return jnp if any(map(stays, jax.tree.leaves(trees))) else np


def broadcast(array: Any, shape: tuple[int, ...]) -> Array:
    """A JAX array of this shape."""
    if isinstance(array, jax.Array) and array.shape == shape:
        return array
    if is_tracing() or namespace(array) is jnp:
        return jnp.broadcast_to(array, shape)
    # A copy, since JAX may share the memory, and the user may go on to change it.
    return jax.device_put(np.array(np.broadcast_to(np.asarray(array), shape), order="C"))


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Like `np.empty`, but aligned as XLA needs, so that JAX can use the memory without a copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def select(array: Any, index: tuple[Any, ...]) -> Any:
    """`array[index]`, of the same kind as `array`."""
    if not isinstance(array, jax.Array) or is_tracing() or namespace(array, index) is jnp:
        return array[index]
    return jax.device_put(np.array(np.asarray(array)[index], order="C"))


def _platform(array: Any) -> str:
    return next(iter(array.sharding.device_set)).platform
