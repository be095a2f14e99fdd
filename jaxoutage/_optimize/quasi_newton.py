"""Limited-memory BFGS as an optax transformation that runs each lane on its own.

`optax.scale_by_lbfgs` under `vmap` turns every inner product into a batch of tiny matrix products,
and has no way to skip a pair of negative curvature, which a step without a line search needs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

# Up to this many rows an inner product is unrolled.
_UNROLL_LIMIT = 64


class _Memory(NamedTuple):
    point: Array  # [P, B], at the last update
    gradient: Array  # [P, B]
    moves: Array  # [memory, P, B], a ring buffer of the changes of the point
    changes: Array  # [memory, P, B], of the gradient
    curvatures: Array  # [memory, B]: ⟨move, change⟩, or 1 for an empty place
    scale: Array  # [B]: scales the initial inverse Hessian. 0 is unknown, −1 before any update


def lbfgs(
    memory: int, first_step: float = 0.3, longest_step: float = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Quasi-Newton steps for batch-last points. Step lengths are in radians on the spheres.

    `update` has two extra arguments. `step` is the iteration's number, the same in all lanes, and
    picks the slot of the ring buffer to overwrite. `precondition(point, gradient)`, unless None,
    applies the initial inverse Hessian in place of the identity.
    """

    def init(point: Any) -> _Memory:
        flat = _flatten(point)
        pairs = jnp.zeros((memory, *flat.shape), flat.dtype)
        return _Memory(flat, flat, pairs, pairs, pairs[:, 0] + 1, pairs[0, 0] - 1)

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, _Memory]:
        # Unsigned, so that indexing needs no test for a negative place.
        newest = jnp.asarray(extra["step"] % memory, jnp.uint32)
        precondition = extra["precondition"]

        def first_guess(flat: Array) -> Array:
            if precondition is None:
                return flat
            return _flatten(precondition(params, _unflatten(flat, params)))

        state = _remember(state, _flatten(params), _flatten(gradient), newest, first_guess)
        direction = _inverse_hessian_times_gradient(state, newest, first_guess)
        length = jnp.sqrt(_dot(direction, direction))
        has_scale = (state.scale > 0) | (precondition is not None)
        wanted = jnp.where(has_scale, jnp.minimum(length, longest_step), first_step)
        return _unflatten(direction * -(wanted / jnp.where(length > 0, length, 1)), params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _remember(
    old: _Memory, point: Array, gradient: Array, place: Array, first_guess: Callable[[Array], Array]
) -> _Memory:
    move, change = point - old.point, gradient - old.gradient
    curvature = _dot(move, change)
    inverse = curvature / _dot(change, first_guess(change))
    usable = (inverse > 0) & (inverse < jnp.inf) & (old.scale >= 0)

    def put(ring: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(ring, jnp.where(usable, new, ring[place]), place, 0)

    # Negative curvature along a move says that a longer one would have been better.
    scale = jnp.maximum(old.scale, 0) * jnp.where(inverse < 0, 2, 1)
    return _Memory(
        point,
        gradient,
        put(old.moves, move),
        put(old.changes, change),
        put(old.curvatures, curvature),
        jnp.where(usable, inverse, scale),
    )


def _inverse_hessian_times_gradient(
    state: _Memory, newest: Array, first_guess: Callable[[Array], Array]
) -> Array:
    """The two-loop recursion."""

    def remove(vector: Array, n: Array) -> tuple[Array, Array]:
        share = _dot(state.moves, vector, n) / state.curvatures[n]
        return vector - share * state.changes[n], share

    def restore(vector: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        n, share = pair
        back = _dot(state.changes, vector, n) / state.curvatures[n]
        return vector + (share - back) * state.moves[n], None

    order = (newest + np.arange(len(state.moves), 0, -1, dtype=np.uint32)) % len(state.moves)
    vector, shares = lax.scan(remove, state.gradient, order)
    vector = first_guess(vector) * jnp.where(state.scale > 0, state.scale, 1)
    return lax.scan(restore, vector, (order, shares), reverse=True)[0]


def _dot(a: Array, b: Array, *place: Array) -> Array:
    """⟨a[place], b⟩. Indexing row by row spares XLA a copy of a[place]."""
    if len(b) > _UNROLL_LIMIT:
        return (a[place] * b).sum(0)
    rows, zero = jnp.split(b[None], len(b), 1), np.uint32(0)
    if place:
        corners: list[Any] = [(*place, np.uint32(number), zero) for number in range(len(b))]
        others = [lax.dynamic_slice(a, corner, rows[0].shape) for corner in corners]
    else:
        others = jnp.split(a[None], len(b), 1)
    return functools.reduce(lax.add, map(lax.mul, others, rows))[0, 0]


def _flatten(tree: Any) -> Array:
    """Real rows [P, B], since XLA vectorises complex ones badly."""
    rows = [x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(tree)]
    return jnp.concatenate([part for x in rows for part in (x.real, x.imag)], dtype=float)


def _unflatten(flat: Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(flat, np.cumsum([2 * x.size // x.shape[-1] for x in leaves])[:-1])
    pairs = (part.reshape(2, *x.shape) for part, x in zip(parts, leaves, strict=True))
    arrays = [
        lax.complex(*pair) if jnp.iscomplexobj(x) else pair[0]
        for pair, x in zip(pairs, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)
