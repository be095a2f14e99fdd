"""What laws and ranges share: arrays with common batch axes, as a pytree that can be indexed."""

import math
from collections.abc import Callable
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxoutage._laws import algebra
from jaxoutage._numerics import checks, dispatch
from jaxoutage._numerics.checks import Shape
from jaxoutage._numerics.dispatch import Cost, PerDraw

# Entries of covariances in one block of a call from Python.
_BLOCK_ENTRIES = 25 * 1032


class Batch:
    """A pytree of `terms`, whose leaves all start with the axes `shape`."""

    def __init__(self, terms: Any, shape: Shape) -> None:
        self._terms, self._marker = terms, marker(shape, 2)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes."""
        shape = np.shape(self._marker)[:-2]
        require_marker(self._marker, shape, 2)
        return shape

    def __getitem__(self, index: Any) -> Self:
        """Those of the batch at any NumPy index."""
        return self._at(algebra.places(self.shape, index))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"{self!r} is not an array. Index it, or call one of its methods for one.")

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self._terms, self._marker), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Any, Any]) -> Self:
        made = object.__new__(cls)
        made._terms, made._marker = children
        return made

    @property
    def _entries(self) -> int:
        """How many numbers the largest array holds for each element of the batch."""
        rank = len(self.shape)
        return max(math.prod(leaf.shape[rank:]) for leaf in jax.tree.leaves(self))

    def _at(self, places: Any) -> Self:
        """The elements at these places of the flattened batch."""
        return algebra.elements(self, np.zeros(self.shape, bool), places)

    def _map(self, function: Callable[[Any, int], Any]) -> Self:
        """With `function(leaf, number of batch axes)` in place of each leaf."""
        rank = len(self.shape)
        return jax.tree.map(lambda leaf: function(leaf, rank), self)

    def _broadcast(self, shape: Shape) -> Self:
        return self._map(lambda leaf, rank: algebra.spread(leaf, shape + leaf.shape[rank:]))

    def _run(self, method: str, *static: Any, work: float = 1, **points: Any) -> Any:
        """The compiled `self.method(*static, *points)`, which sees one flat batch axis.

        The points broadcast against the batch, and are named for the error if they do not. `work`
        is the cost, in tails of a power.
        """
        shapes = {name: jax.tree.leaves(point)[0].shape for name, point in points.items()}
        checks.common_batch(**shapes, **{"the law": self.shape})
        per_draw = {name: PerDraw(points[name], shape) for name, shape in shapes.items()}
        seconds = 3e-7 * (work * (1 + self._entries**0.5) + self._entries)
        return dispatch.run(
            _call,
            {"batch": PerDraw(self, self.shape), **per_draw},
            Cost(seconds, 2 + min(work, 9) / 3, max(_BLOCK_ENTRIES // self._entries, 1)),
            static={"method": method, "static": static},
        )


def marker(shape: Shape, own_axes: int) -> np.ndarray:
    """A leaf that ends in axes of length 1, and so shows if `vmap` has put a batch axis there."""
    return np.broadcast_to(np.zeros((), jnp.result_type(float)), shape + (1,) * own_axes)


def require_marker(leaf: Any, shape: Shape, own_axes: int) -> None:
    if np.shape(leaf) != shape + (1,) * own_axes:
        raise ValueError(
            "A batch axis has been put among the axes of a vector or a covariance, as vmap does "
            "for a negative out_axes. Count that axis from the front, as out_axes=0 does."
        )


def _call(batch: Batch, method: str, static: tuple[Any, ...], **points: Any) -> Any:
    return getattr(batch, method)(*static, *points.values())
