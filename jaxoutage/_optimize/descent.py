"""Descent on the product of spheres, one problem to a lane, by any optax optimizer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxoutage._numerics.lanes import select, total
from jaxoutage._optimize.quasi_newton import lbfgs
from jaxoutage._optimize.spheres import radial_part, retract, tangent

Optimizer: TypeAlias = optax.GradientTransformation
LaneOptimizer: TypeAlias = optax.GradientTransformationExtraArgs


class Descent(NamedTuple):
    """A descent in progress. Every array ends in the lanes."""

    point: Any  # the best so far
    loss: Array
    note: Any  # the loss function's second result there
    gradient: Any
    trial: Any  # the next to evaluate
    reach: Array  # the share of the optimizer's step that is taken
    met_nan: Array  # since the last restart, so a standstill need not be a minimum
    optimizer_state: Any

    @classmethod
    def start(cls, point: Any, optimizer: Optimizer, note: Any = None) -> "Descent":
        one = jnp.ones(jax.tree.leaves(point)[0].shape[-1])
        flat, unknown = jax.tree.map(jnp.zeros_like, point), jnp.inf * one
        return cls(point, unknown, note, flat, point, one, one < 0, optimizer.init(point))

    def restart(self) -> "Descent":
        """Ready for a changed loss, keeping what the optimizer has learnt."""
        return self._replace(
            loss=jnp.full_like(self.loss, jnp.inf),
            trial=self.point,
            reach=jnp.ones_like(self.reach),
            met_nan=jnp.zeros_like(self.met_nan),
        )


def descend(
    loss: Callable[[Any, Any], tuple[Array, Any]],
    descent: Descent,
    optimizer: LaneOptimizer,
    steps: int | Array,
) -> Descent:
    """Evaluate `loss(point, best note)`, which gives each lane's value and note, `steps` times.

    A step that does not lower the value, or meets NaN, is refused and the next is shorter. Unlike
    a line search, that costs the other lanes nothing.
    """

    def step(number: Array, old: Descent) -> Descent:
        value, pullback, note = jax.vjp(lambda x: loss(x, old.note), old.trial, has_aux=True)
        value, (raw,) = lax.optimization_barrier((value, pullback(jnp.ones_like(value))))
        gradient = tangent(old.trial, raw)
        # A NaN anywhere in the gradient shows in its radial part, which `tangent` needs anyway.
        radial = jax.tree.leaves(jax.tree.map(radial_part, old.trial, raw))
        size = sum(total(part.reshape(-1, len(value))) for part in radial)
        usable = jnp.isfinite(size) & ~jnp.isnan(value)
        better, usable = lax.optimization_barrier((usable & (value < old.loss), usable))
        point, value, note, gradient = select(better, (old.trial, value, note, gradient), old[:4])
        reach = jnp.where(better, jnp.minimum(3 * old.reach, 1), old.reach / 4)
        update, state = optimizer.update(gradient, old.optimizer_state, point, step=number)
        trial = retract(point, jax.tree.map(lambda u: u * reach, update))
        return Descent(point, value, note, gradient, trial, reach, old.met_nan | ~usable, state)

    return lax.fori_loop(0, steps, step, descent)


def for_lanes(optimizer: Optimizer | None, memory: int = 5) -> LaneOptimizer:
    """The user's optimizer with a state for each lane, or else our own L-BFGS."""
    if optimizer is None:
        return lbfgs(memory)
    each = partial(jax.vmap, in_axes=-1, out_axes=-1)
    return optax.with_extra_args_support(Optimizer(each(optimizer.init), each(optimizer.update)))


def require_optimizer(optimizer: Any) -> None:
    """Raise unless this is None or an optax optimizer that needs nothing but gradients."""
    if optimizer is None:
        return
    point = jax.ShapeDtypeStruct((2, 2), jnp.result_type(complex))
    try:
        jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), point)
    except (AttributeError, TypeError) as error:
        raise ValueError(
            "optimizer must be an optax optimizer that needs only complex gradients, such as "
            f"optax.adam(0.05), or None for L-BFGS. This one failed with: {error}"
        ) from None
