"""Pytrees of real and complex arrays as one real vector, or as one for each lane: [n, *lanes]."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Packing(NamedTuple):
    """The place of each leaf in the vector. A complex leaf has its real parts first."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @classmethod
    def of(cls, tree: Any, lane_axes: int = 0) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(np.shape(x)[: np.ndim(x) - lane_axes] for x in leaves)
        return cls(structure, shapes, tuple(map(jnp.iscomplexobj, leaves)))

    @property
    def counts(self) -> tuple[int, ...]:
        """How many entries of the vector each leaf takes."""
        return tuple(
            math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)
        )

    def unpack(self, vector: Array, axis: int = -1) -> Any:
        """The pytree, from the entries along `axis`. Every leaf keeps the other axes."""
        before, after = vector.shape[:axis], vector.shape[axis:][1:]
        leaves, parts = [], jnp.split(vector, np.cumsum(self.counts, dtype=int), axis)
        for part, shape, is_complex in zip(parts, self.shapes, self.is_complex, strict=False):
            whole = lax.complex(*jnp.split(part, 2, axis)) if is_complex else part
            leaves.append(whole.reshape(before + shape + after))
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: Any, lane_axes: int = 0) -> Array:
    """The vector, followed by the last `lane_axes` axes of the leaves."""
    arrays = map(jnp.asarray, jax.tree.leaves(tree))
    leaves = [lax.collapse(x, 0, x.ndim - lane_axes) for x in arrays]
    parts = [part for x in leaves for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate(parts, dtype=float)
