"""The pytree behaviour shared by channels, beams and designs."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxoutage._numerics import host
from jaxoutage._numerics.checks import Shape, is_traced


class Batched:
    """An immutable pytree whose leaves all start with the same batch axes.

    JAX rebuilds pytrees around gradients, axis numbers and placeholders, none of which would pass
    a constructor's checks, so rebuilding goes through `_unchecked`.
    """

    _arrays: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(node: Batched) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in cls._arrays]
            return keyed, tuple(getattr(node, name) for name in cls._static)

        def unflatten(static: tuple[Any, ...], arrays: Any) -> Batched:
            return cls._unchecked(*arrays, *static)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @classmethod
    def _unchecked(cls, *values: Any) -> Self:
        node = object.__new__(cls)
        node._fill(*values)
        return node

    def _fill(self, *values: Any) -> None:
        vars(self).update(zip(self._arrays + self._static, values, strict=True))

    @property
    def batch_shape(self) -> Shape:
        """The leading axes, `...` in the shapes of the fields."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        """Select draws: the index applies to the batch axes alone."""
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
        batch = self.batch_shape
        if not is_traced(index):
            # JAX would clamp an index that is out of range and return the wrong draw.
            np.broadcast_to(False, batch)[index]
        if not any(part is Ellipsis for part in index):
            index += (Ellipsis,)
        return jax.tree.map(
            lambda x: host.select(x, index + (slice(None),) * (x.ndim - len(batch))), self
        )

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is a single draw: it has no batch axis.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def _describe(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            batch = f", batch={self.batch_shape}" if self.batch_shape else ""
            return f"{type(self).__name__}({self._describe()}{batch})"
        except (AttributeError, IndexError, TypeError, ValueError):  # the leaves are not our arrays
            fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._arrays)
            return f"{type(self).__name__}({fields})"
