"""One copy of a correlation that many draws share, in an array that looks like many copies.

Every array of a `Channel` has the full batch shape, so that `jax.vmap` and indexing always work.
But the correlations of 32 users on 128 antennas take 8 MB, and 2,000 copies of them take 17 GB. A
JAX array cannot repeat its memory. A NumPy array can, by having a stride of 0 along an axis, so a
large repeated correlation is kept as such a view.
"""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxoutage._numerics import checks, host

# Copies that take less than this in all are simply made, and give an ordinary JAX array.
# The digest that a sweep's file records of a channel depends on this number.
_MOST_COPIED_BYTES = 2**25


class Repeated(np.ndarray):
    """A read-only view of repeated matrices, which also does what is expected of a JAX array."""

    @property
    def at(self) -> Any:
        return _on_device(self).at

    def block_until_ready(self) -> Self:
        return self

    def devices(self) -> Any:
        return jnp.zeros(()).devices()

    def __getitem__(self, index: Any) -> Any:
        return _on_device(self)[index] if checks.is_traced(index) else super().__getitem__(index)

    def _not_in_place(self, other: Any) -> Any:
        return NotImplemented  # Python then makes a new array for `x *= 2`, as it does in JAX

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = __imatmul__ = _not_in_place

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return repeat, (distinct(self), self.shape)

    def __deepcopy__(self, _: Any) -> Any:
        return repeat(self, self.shape)


def distinct(array: Any) -> Any:
    """A NumPy array with each axis of stride 0 cut to length 1. Anything else is left as it is."""
    if not isinstance(array, np.ndarray):
        return array
    return np.asarray(array)[(*(slice(None if step else 1) for step in array.strides), ...)]


def as_complex(name: str, value: Any) -> Any:
    """`checks.as_complex`, which converts only one copy of whatever a view repeats."""
    array = checks.as_complex(name, distinct(value))
    return np.broadcast_to(array, value.shape) if isinstance(value, np.ndarray) else array


def is_worth_sharing(once: Any, shape: checks.Shape) -> bool:
    """Whether copying an array out to this shape would take much more memory."""
    return (math.prod(shape) - once.size) * once.dtype.itemsize >= _MOST_COPIED_BYTES


def repeat(array: Any, shape: checks.Shape) -> Any:
    """Broadcast `array`, to a `Repeated` view if copies would be large, and else to a JAX array."""
    once = distinct(array)
    if not is_worth_sharing(once, shape) or host.is_tracing() or host.placed_devices(once):
        return host.broadcast(once, shape)
    # A copy of its own, since the user may go on to change the array.
    return np.broadcast_to(np.array(once, order="C"), shape).view(Repeated)


def select(array: Repeated, index: tuple[Any, ...], batch: checks.Shape) -> Any:
    """Index the batch axes of `array`. Draws that still share a matrix keep one copy of it."""
    once, rank = distinct(array), len(batch)
    matrices = once.reshape(-1, *once.shape[rank:])
    # Index the numbers of the matrices, which is cheap, and only then fetch the matrices.
    xp = jnp if checks.is_traced(index) else np
    numbers = xp.broadcast_to(np.arange(len(matrices)).reshape(once.shape[:rank]), batch)[index]
    shape = numbers.shape + array.shape[rank:]
    if xp is jnp:
        return jnp.broadcast_to(jnp.asarray(matrices)[numbers], shape)
    for axis in range(numbers.ndim):
        first = numbers[(slice(None),) * axis + (slice(1),)]
        numbers = first if (numbers == first).all() else numbers
    return repeat(matrices[numbers], shape)


def _on_device(array: Repeated) -> Any:
    """The view as a JAX array. This makes all the copies, unless under `jit` XLA avoids them."""
    return jnp.broadcast_to(distinct(array), array.shape)
