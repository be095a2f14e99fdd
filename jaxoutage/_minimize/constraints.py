"""Equalities among a problem's constraints."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxoutage._numerics.packing import Packing


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equal:
    """What `equal` returns."""

    value: Any


def equal(expression: Any) -> Equal:
    """Among the constraints of `minimize`: every entry of `expression` must be 0.

    An entry counts as met when it is within 2e-12 of the size of its terms (6e-6 in float32). In
    an `Optimum`, the place of `equal(expression)` holds plain arrays. If the 0 were raised by a
    small δ, the optimal value would rise by Re(conj(multiplier) · δ).

    Args:
        expression: a real or complex array of any shape, which may be empty, or a pytree of them.
    """
    return Equal(expression)


def is_equal(node: Any) -> bool:
    return isinstance(node, Equal)


def unmarked(constraints: Any) -> Any:
    """The constraints with each `equal(expression)` replaced by its expression."""
    return jax.tree.map(
        lambda x: unmarked(x.value) if is_equal(x) else x, constraints, is_leaf=is_equal
    )


def kinds(constraints: Any) -> tuple[tuple[bool, ...], tuple[int, ...]]:
    """For each packed entry: whether it is an equality, and its complex number's other part."""
    groups = jax.tree.leaves(constraints, is_leaf=is_equal)
    marks = [is_equal(group) for group in groups for _ in jax.tree.leaves(group)]
    packing = Packing.of(constraints)
    equalities: list[bool] = []
    partners: list[int] = []
    for mark, count, is_complex in zip(marks, packing.counts, packing.is_complex, strict=True):
        partners += np.roll(len(partners) + np.arange(count), count // 2 * is_complex).tolist()
        equalities += [mark] * count
    return tuple(equalities), tuple(partners)
