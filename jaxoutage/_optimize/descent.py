"""Gradient descent on a product of unit spheres, with one problem in each lane."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import select, total
from jaxoutage._optimize.quasi_newton import LaneOptimizer, lbfgs
from jaxoutage._optimize.spheres import radial_part, retract, tangent


class Optimizer(Protocol):
    """An optax optimizer. It is not named as such, since importing optax delays a first answer."""

    @property
    def init(self) -> Any: ...
    @property
    def update(self) -> Any: ...


# evaluate(point, aux of the best point so far) -> (loss, gradient, aux of this point)
Evaluate: TypeAlias = Callable[[Any, Any], tuple[Array, Any, Any]]


class Descent(NamedTuple):
    """A descent in progress. The last axis of every array is the lanes."""

    point: Any  # the best so far
    loss: Array  # there, or infinity if it has yet to be evaluated
    gradient: Any
    aux: Any  # the loss function's auxiliary results there
    step_size: Array  # the share of the optimizer's step that is taken
    met_nan: Array  # since the last restart. If so, a stalled descent need not be at a minimum
    optimizer_state: Any

    @classmethod
    def start(cls, point: Any, optimizer: Optimizer, aux: Any = None) -> "Descent":
        one = jnp.ones(jax.tree.leaves(point)[0].shape[-1])
        flat = jax.tree.map(jnp.zeros_like, point)
        return cls(point, jnp.inf * one, flat, aux, one, one < 0, optimizer.init(point))

    def restart(self) -> "Descent":
        """Get ready for a changed loss function, but keep what the optimizer has learnt."""
        return self._replace(
            loss=jnp.full_like(self.loss, jnp.inf),
            step_size=jnp.ones_like(self.step_size),
            met_nan=jnp.zeros_like(self.met_nan),
        )


def with_gradient(loss: Callable[[Any, Any], tuple[Array, Any]]) -> Evaluate:
    """Add the gradient to `loss(point, aux)`, which returns each lane's loss and a new `aux`."""

    def evaluate(point: Any, aux: Any) -> tuple[Array, Any, Any]:
        value, pullback, aux = jax.vjp(lambda x: loss(x, aux), point, has_aux=True)
        return value, pullback(jnp.ones_like(value))[0], aux

    return evaluate


def descend(
    evaluate: Evaluate,
    descent: Descent,
    optimizer: LaneOptimizer,
    steps: int | Array,
    *,
    precondition: Callable[[Any, Any], Any] | None = None,
    is_done: Callable[[Descent], Array] | None = None,
) -> Descent:
    """Evaluate the loss `steps` times, each time at the optimizer's proposal.

    A step that does not lower the loss, or that meets NaN, is refused, and the next is shorter.
    Unlike a line search, that never makes the other lanes wait.

    Args:
        evaluate: see `with_gradient`.
        precondition: from a point and a gradient to that gradient times an approximate inverse
            Hessian. Only our own L-BFGS uses it.
        is_done: the lanes that should stay where they are. The loop ends when that is all of them.
    """

    def step(number: Array, old: Descent, done: Array | bool = False) -> Descent:
        is_new = old.loss == jnp.inf  # then the point itself is evaluated first
        extra = {"step": number, "is_new": is_new, "precondition": precondition}
        update, state = optimizer.update(old.gradient, old.optimizer_state, old.point, **extra)
        moved = retract(old.point, jax.tree.map(lambda u: u * old.step_size, update))
        trial = select(is_new, old.point, moved)
        value, raw, aux = evaluate(trial, old.aux)
        value, raw = lax.optimization_barrier((value, raw))
        # A NaN anywhere in the gradient shows in its radial part, which `tangent` needs anyway.
        radial = jax.tree.leaves(jax.tree.map(radial_part, trial, raw))
        size = sum(total(part.reshape(-1, len(value))) for part in radial)
        usable = jnp.isfinite(size) & ~jnp.isnan(value)
        better = usable & (value < old.loss) & jnp.logical_not(done)
        better, usable = lax.optimization_barrier((better, usable | done))
        best = select(better, (trial, value, tangent(trial, raw)), old[:3])
        aux = select(better | is_new, aux, old.aux)
        step_size = jnp.where(better, jnp.minimum(3 * old.step_size, 1), old.step_size / 4)
        return Descent._make((*best, aux, step_size, old.met_nan | ~usable, state))

    if is_done is None:
        return lax.fori_loop(0, steps, step, descent)

    def advance(carry: tuple[Array, Descent, Array]) -> tuple[Array, Descent, Array]:
        new = step(*carry)
        return carry[0] + 1, new, is_done(new)

    start = (jnp.array(0), descent, jnp.zeros_like(descent.met_nan))
    return lax.while_loop(lambda carry: ((carry[0] < steps) & ~carry[2]).any(), advance, start)[1]


def for_lanes(optimizer: Optimizer | None, memory: int = 5) -> LaneOptimizer:
    """The user's optimizer with a state for each lane, or else our own L-BFGS."""
    if optimizer is None:
        return lbfgs(memory)
    each = partial(jax.vmap, in_axes=-1, out_axes=-1)

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        step, new_state = each(optimizer.update)(gradient, state, params)
        return step, select(extra["is_new"], state, new_state)

    return LaneOptimizer(each(optimizer.init), update)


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
