"""Pytrees of real and complex arrays as one real vector."""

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
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(np.shape, leaves)), tuple(map(jnp.iscomplexobj, leaves)))

    @property
    def counts(self) -> tuple[int, ...]:
        """How many entries of the vector each leaf takes."""
        return tuple(
            math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)
        )

    def unpack(self, vector: Array) -> Any:
        """The pytree. Any leading axes of `vector` become leading axes of every leaf."""
        leaves, parts = [], jnp.split(vector, np.cumsum(self.counts, dtype=int), axis=-1)
        for part, shape, is_complex in zip(parts, self.shapes, self.is_complex, strict=False):
            whole = lax.complex(*jnp.split(part, 2, axis=-1)) if is_complex else part
            leaves.append(whole.reshape(vector.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: Any) -> Array:
    leaves = map(jnp.ravel, map(jnp.asarray, jax.tree.leaves(tree)))
    parts = [part for x in leaves for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate(parts, dtype=float)
