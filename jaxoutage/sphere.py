"""Optimise an objective of your own over unit-norm beams.

A point is an array [..., N, d] of unit columns, or a pytree of them such as `Beams`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics import checks as _checks
from jaxoutage._optimize import descent as _descent
from jaxoutage._optimize.spheres import normalize, retract, tangent
from jaxoutage._runtime import own_settings as _own_settings

__all__ = ["minimize", "normalize", "retract", "tangent"]


@_own_settings()
def minimize(
    loss: Callable[[Any], Array],
    point: Any,
    *,
    steps: int = 100,
    optimizer: _descent.Optimizer | None = None,
) -> tuple[Any, Array]:
    """Descend `loss` from `point`, keeping every column at unit norm.

    A step that does not lower the loss, or that meets NaN, is refused and the next is shorter. For
    many independent problems, use `jax.vmap`.

    Args:
        loss: from a point to one real number.
        point: the start, which is normalised first. A zero column stays zero if it has no slope.
            A real start stays real, so pass a complex one to search complex beams. Either is
            brought to the working precision.
        steps: how many times the loss and its gradient are evaluated.
        optimizer: an optax optimizer in place of the default, L-BFGS.

    Returns:
        The best point and its loss, which is NaN if no point had a loss and a finite gradient.
    """
    count = _checks.as_count("steps", steps)
    _descent.require_optimizer(optimizer)
    transformation = _descent.for_lanes(optimizer)

    def from_lane(lane: Any) -> Any:
        return jax.tree.map(lambda x: x[..., 0].mT, lane)

    def lane_loss(lane: Any, _: None) -> tuple[Array, None]:
        value = jnp.asarray(loss(from_lane(lane)))
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(
                f"loss must return one real number, not {value.dtype} of shape {value.shape}. "
                "Sum it, or use jax.vmap for independent problems."
            )
        return value[None].astype(float), None

    lane = jax.tree.map(lambda x: x.mT[..., None], normalize(jax.tree.map(_working, point)))
    start = _descent.Descent.start(lane, transformation)
    end = _descent.descend(_descent.with_gradient(lane_loss), start, transformation, count)
    return from_lane(end.point), jnp.where(end.loss[0] < jnp.inf, end.loss[0], jnp.nan)


def _working(array: Any) -> Any:
    """At the working precision, as the loop's carry must be."""
    return (_checks.as_complex if jnp.iscomplexobj(array) else _checks.as_real)("point", array)
