"""The `bounds` of `minimize`, spread over the variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxoutage._numerics import checks, host


def spread_bounds(bounds: Any, x: Any, d: Any) -> tuple[Any, Any]:
    """One draw's lower and upper bounds, each a real pytree like x. Only x's shapes are used.

    A leaf that was given no bound has a Python float, ±inf, in its place.
    """
    pair = bounds(d) if callable(bounds) else bounds
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), or a function bounds(d) that returns one. Each "
            "is like x, or one number for all of it, or None: for x ≥ 0, pass bounds=(0, None)."
        )
    lower = _spread("bounds[0]", pair[0], x, -np.inf)
    upper = _spread("bounds[1]", pair[1], x, np.inf)
    for (path, low), high in zip(
        jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), strict=True
    ):
        is_known = not checks.is_traced((low, high))
        if is_known and not np.all(
            (np.asarray(low) <= np.asarray(high)) & (low < np.inf) & (high > -np.inf)
        ):
            raise ValueError(
                f"bounds leave no room for x{jax.tree_util.keystr(path)}: a lower bound is above "
                "its upper bound, or one is NaN. Pass (lower, upper), with None for no bound."
            )
    return lower, upper


def _spread(name: str, bound: Any, x: Any, none: float) -> Any:
    if hasattr(x, "shape") and hasattr(x, "dtype"):
        return _for_leaf(name, bound, x, none)
    if bound is None or jax.tree_util.all_leaves([bound]):
        return jax.tree.map_with_path(
            lambda path, leaf: _for_leaf(name + jax.tree_util.keystr(path), bound, leaf, none), x
        )
    if isinstance(bound, dict) and isinstance(x, dict) and bound.keys() <= x.keys():
        bound = type(x)({key: bound.get(key) for key in x})
    structure: Any
    try:
        parts, structure = jax.tree.flatten_with_path(x, is_leaf=lambda node: node is not x)
        given = structure.flatten_up_to(bound)
    except ValueError as error:
        raise ValueError(
            f"{name} does not have the structure of x, which is {jax.tree.structure(x)}. Give it "
            "the same keys, with None for an array that has no bound."
        ) from error
    return structure.unflatten(
        _spread(name + jax.tree_util.keystr(path), part, leaf, none)
        for (path, leaf), part in zip(parts, given, strict=True)
    )


def _for_leaf(name: str, bound: Any, leaf: Any, none: float) -> Any:
    if bound is None:
        return none
    if isinstance(bound, list | tuple):
        bound = [none if entry is None else entry for entry in bound]
    with jax.ensure_compile_time_eval():
        bound = checks.as_real(name, bound)
    if jnp.iscomplexobj(leaf) and (checks.is_traced(bound) or np.any(np.asarray(bound) != none)):
        raise ValueError(
            f"{name} bounds a complex array, but only real ones can have bounds. Give None for it, "
            "and limit its size by a constraint such as 1 - abs(w) ** 2."
        )
    try:
        bound = bound if checks.is_traced(bound) else np.asarray(bound)
        return host.namespace(bound).broadcast_to(bound, leaf.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} has shape {bound.shape}, but that array of x has shape {leaf.shape} in one "
            "draw. For bounds that differ between draws, put them in data, and pass a function "
            "bounds(d) that returns (lower, upper)."
        ) from error


def bounded_count(lower: Any, upper: Any, x: Any) -> int:
    """How many variables are in the real leaves that were given a bound, finite or not."""
    leaves = zip(*map(jax.tree.leaves, (lower, upper, x)), strict=True)
    return sum(
        leaf.size
        for *sides, leaf in leaves
        if not jnp.iscomplexobj(leaf) and not all(isinstance(side, float) for side in sides)
    )


def packed_bound(bound: Any, x: Any) -> jax.Array:
    """As a vector that matches the packed x."""
    pairs = zip(jax.tree.leaves(bound), jax.tree.leaves(x), strict=True)
    parts = [
        np.full(leaf.size, part) if isinstance(part, float) else part.ravel()
        for part, leaf in pairs
        for _ in range(1 + jnp.iscomplexobj(leaf))
    ]
    return host.namespace(parts).concatenate(parts, dtype=checks.real_dtype())
