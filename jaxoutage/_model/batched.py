"""What channels, beams and designs have in common: they are pytrees with leading batch axes."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxoutage._model import repeated
from jaxoutage._numerics import host
from jaxoutage._numerics.checks import Shape, is_traced


class Batched:
    """An immutable pytree whose leaves all start with the same batch axes.

    A subclass names its array fields in `_arrays`, and its static ones in `_static`. JAX often
    rebuilds a pytree with other leaves, such as gradients or the axis numbers of `vmap`. Those
    would not pass the constructor's checks, so JAX rebuilds through `_unchecked` instead.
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

    def _replace_unchecked(self, **changes: Any) -> Self:
        """`dataclasses.replace` without the constructor, which refuses draws marked with NaN."""
        names = self._arrays + self._static
        return self._unchecked(*(changes.get(name, getattr(self, name)) for name in names))

    def _fill(self, *values: Any) -> None:
        vars(self).update(zip(self._arrays + self._static, values, strict=True))

    @property
    def batch_shape(self) -> Shape:
        """The leading axes, `...` in the shapes of the fields."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        """Select draws. The index applies to the batch axes alone."""
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
        batch = self.batch_shape
        if not is_traced(index):
            # NumPy raises for an index that is out of range, where JAX would return another draw.
            np.broadcast_to(False, batch)[index]
        if not any(part is Ellipsis for part in index):
            index += (Ellipsis,)

        def select(leaf: Any) -> Any:
            if isinstance(leaf, repeated.Repeated):
                return repeated.select(leaf, index, batch)
            return host.select(leaf, index + (slice(None),) * (leaf.ndim - len(batch)))

        return jax.tree.map(select, self)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is a single draw: it has no batch axis.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True  # otherwise Python would ask `__len__`, which a single draw refuses

    def _describe(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            batch = f", batch={self.batch_shape}" if self.batch_shape else ""
            return f"{type(self).__name__}({self._describe()}{batch})"
        except (AttributeError, IndexError, TypeError, ValueError):  # the leaves are not arrays
            fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._arrays)
            return f"{type(self).__name__}({fields})"
