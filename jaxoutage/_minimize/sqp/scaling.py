"""The size of each variable, so that the search does not depend on the user's units.

`leaves` gives how many entries of the flat vector of variables belong to each array of the user's.
`values` is the objective and then the constraints, and `jacobian` has a row for each of those.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._minimize.sqp.accuracy import violations
from jaxoutage._minimize.sqp.state import Form

# A constraint is flat if moving x by its own size mends less than this share of its violation.
_FLAT = 1e-6


def length(vector: Array) -> Array:
    """The Euclidean norm of a vector that is already scaled."""
    return jnp.sqrt((vector**2).sum())


def norm(array: Array) -> Array:
    """The Euclidean norm over the last axis, even where the squares would leave the floats."""
    most = abs(array).max(-1, keepdims=True, initial=0)
    return most[..., 0] * jnp.sqrt(((array / jnp.where(most > 0, most, 1)) ** 2).sum(-1))


def per_leaf(reduce: Callable[[Array], Array], array: Array, leaves: tuple[int, ...]) -> Array:
    """For each entry of a vector, the reduction of the leaf that it belongs to."""
    parts = jnp.split(array, np.cumsum(leaves)[:-1])
    return jnp.concatenate([jnp.broadcast_to(reduce(x), x.shape) for x in parts if x.size])


def variable_sizes(
    x: Array, values: Array, fall: Array, jacobian: Array, earlier: Array, leaves: tuple[int, ...]
) -> Array:
    """How far each variable may have to move. Usually that is the norm of its leaf.

    Two cases use a variable's sensitivity instead. That is 1 over the move at which its term would
    outweigh all other terms in some linearised function. A leaf at or near 0 has no useful norm,
    and an entry that is far more sensitive than the rest of its leaf needs a smaller size.
    `earlier` holds the sizes so far, or 0 at the start. The objective has changed by `fall` since.
    """
    terms = jacobian * x
    intercepts = jnp.where(jnp.isfinite(values), abs(values - terms.sum(1)), 0)
    # A constant added to the objective must not count, unless nothing else gives a size.
    totals = abs(terms).sum(1)
    most = jnp.where(fall + totals[0] > 0, fall + totals[0], jnp.inf)
    intercepts = jnp.minimum(intercepts, jnp.where(np.arange(len(values)) == 0, most, jnp.inf))
    others = (intercepts + totals)[:, None] - abs(terms)
    # A function such as x ≥ 0 has nothing else in it, and so says nothing about the size of x.
    has_others = others > jnp.finfo(x.dtype).eps ** 0.5 * abs(terms)
    sensitivity = jnp.where(has_others, abs(jacobian) / others, 0).max(0)
    norms, of_leaf = (per_leaf(norm, array, leaves) for array in (x, sensitivity))
    at_start = jnp.maximum(
        norms, jnp.where(of_leaf > 0, jnp.where(norms > 0, 0.03, 1) / of_leaf, 0)
    )
    # Later, sizes follow a leaf that grows. They follow one that shrinks only if the functions
    # become more sensitive to it, since a variable may just be passing through 0.
    growth = jnp.maximum(norms / per_leaf(jnp.max, earlier, leaves), 1)
    later = jnp.minimum(earlier * growth, jnp.maximum(norms, 1 / of_leaf))
    size = jnp.where(earlier > 0, later, jnp.where(at_start > 0, at_start, 1))
    return jnp.maximum(jnp.minimum(size, 100 / sensitivity), abs(x))


def is_violated_and_flat(values: Array, jacobian: Array, sizes: Array, form: Form) -> Array:
    return (abs(jacobian[1:]) * sizes).sum(1) < _FLAT * violations(values[1:], form)
