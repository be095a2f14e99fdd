"""Limited-memory BFGS as an optax transformation that runs each lane on its own.

`optax.scale_by_lbfgs` under `vmap` turns every inner product into a batch of tiny matrix products,
and has no way to skip a pair of negative curvature, which a step without a line search needs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax


class _Memory(NamedTuple):
    point: Array  # [P, B], at the last update
    gradient: Array  # [P, B]
    moves: Array  # [memory, P, B], the newest first
    changes: Array  # [memory, P, B], of the gradient
    weights: Array  # [memory, B]: 1 / ⟨move, change⟩, or 0 for an empty place
    scale: Array  # [B]: the inverse curvature assumed elsewhere, or 0 before any is known


def lbfgs(
    memory: int, first_step: float = 0.3, longest_step: float = 1.0
) -> optax.GradientTransformation:
    """Quasi-Newton steps for batch-last points. Step lengths are in radians on the spheres."""

    def init(point: Any) -> _Memory:
        flat = _flatten(point)
        pairs = jnp.zeros((memory, *flat.shape), flat.dtype)
        return _Memory(flat, flat, pairs, pairs, pairs[:, 0].real, pairs[0, 0].real - 1)

    def update(gradient: Any, state: Any, point: Any = None) -> tuple[Any, _Memory]:
        state = _remember(state, _flatten(point), _flatten(gradient))
        direction = _inverse_hessian_times(state, state.gradient)
        length = jnp.sqrt(_dot(direction, direction))
        wanted = jnp.where(state.scale > 0, jnp.minimum(length, longest_step), first_step)
        return _unflatten(direction * -(wanted / jnp.where(length > 0, length, 1)), point), state

    return optax.GradientTransformation(init, update)


def _remember(old: _Memory, point: Array, gradient: Array) -> _Memory:
    move, change = point - old.point, gradient - old.gradient
    curvature = _dot(move, change)
    usable = (curvature > jnp.finfo(curvature.dtype).tiny ** 0.5) & (old.scale >= 0)

    def push(newest: Array, stack: Array) -> Array:
        return jnp.where(usable, jnp.concatenate([newest[None], stack[:-1]]), stack)

    # Negative curvature along a move says that a longer one would have been better.
    scale = jnp.maximum(old.scale, 0) * jnp.where(curvature < 0, 2, 1)
    return _Memory(
        point,
        gradient,
        push(move, old.moves),
        push(change, old.changes),
        push(1 / curvature, old.weights),
        jnp.where(usable, curvature / _dot(change, change), scale),
    )


def _inverse_hessian_times(state: _Memory, vector: Array) -> Array:
    """The two-loop recursion."""

    def remove(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        move, change, weight = pair
        share = weight * _dot(move, vector)
        return vector - _scaled(change, share), share

    def restore(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        move, change, weight, share = pair
        return vector + _scaled(move, share - weight * _dot(change, vector)), None

    pairs = (state.moves, state.changes, state.weights)
    vector, shares = lax.scan(remove, vector, pairs)
    vector = _scaled(vector, jnp.where(state.scale > 0, state.scale, 1))
    return lax.scan(restore, vector, (*pairs, shares), reverse=True)[0]


def _dot(a: Array, b: Array) -> Array:
    return (a.conj() * b).sum(0).real


def _scaled(vector: Array, factor: Array) -> Array:
    return lax.complex(vector.real * factor, vector.imag * factor)


def _flatten(tree: Any) -> Array:
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(tree)]).astype(
        complex
    )


def _unflatten(flat: Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = lax.split(flat, [x.size // x.shape[-1] for x in leaves])
    return structure.unflatten(
        (part if jnp.iscomplexobj(x) else part.real).reshape(x.shape)
        for part, x in zip(parts, leaves, strict=True)
    )
