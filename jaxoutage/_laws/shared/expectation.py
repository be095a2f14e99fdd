"""E f(X) for any law, as the integral of f(quantile) over the normal score z of the level.

In z every law looks alike, whether it is narrow, constant, bounded or heavy-tailed, and tails of
1e-300 are within reach. The axis is cut into panels with a Clenshaw–Curtis rule on each. The panel
with the largest error is halved until the errors are small, which finds a steep f by itself.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxoutage._laws.shared.slopes import scaled
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage._numerics.checks import Shape
from jaxoutage.quadform._core import Level

_NODES, _PANELS = 25, 40


class _Limits(NamedTuple):
    edges: tuple[float, ...]  # of the first panels. Outside the inner ones, f may overflow
    aim: float  # for the estimated relative error, which is far above the true one
    most: float  # that is still accepted when the panels run out
    narrowest: float  # An f that needs narrower panels is not smooth.


_LIMITS = {
    "float64": _Limits((-37, -6.3, 0, 6.3, 37), 1e-8, 1e-6, 1e-4),
    "float32": _Limits((-12.5, -4.8, 0, 4.8, 12.5), 1e-4, 1e-3, 3e-3),
}


class _Panels(NamedTuple):
    """Each field is [panels, ...]. An infinite error marks a panel that is yet to be summed."""

    low: Any
    high: Any
    value: Any
    size: Any  # the integral of |f|
    error: Any


def result_shape(f: Callable[[Array], Any], shape: Shape) -> Shape:
    """The law's shape, broadcast against the arrays that f closes over."""
    if not callable(f):
        raise ValueError(f"f must be a function, such as lambda x: jnp.exp(-x), not {f!r}.")
    with np.errstate(all="ignore"):
        found = checks.as_real("f(x)", f(host.broadcast(np.ones((), checks.real_dtype()), shape)))
    if found.ndim < len(shape):
        raise ValueError(f"f must be elementwise, but turns the shape {shape} into {found.shape}.")
    return checks.common_batch(**{"f(x)": found.shape, "the law": shape})


def with_warning(value: Array) -> Array:
    if not checks.is_traced(value) and (count := np.isnan(value).sum()):
        warnings.warn(
            f"expect gives NaN for {count} of {value.size} laws, where E f(X) does not exist or "
            "could not be found accurately. f must be finite and smooth on the law's support. For "
            "a step, use cdf.",
            RuntimeWarning,
            stacklevel=3,
        )
    return value


@dispatch.own_settings()
def over_quantiles(f: Callable[[Array], Any], law: Any) -> Array:
    """E f(X), [*law.shape]. Called from Python it compiles only the law's quantile."""
    if not dispatch.must_run_whole(law):
        with np.errstate(all="ignore"):
            return jax.device_put(_integrate(np, f, law, None)[0])
    like = jax.ShapeDtypeStruct((_NODES, *law.shape), checks.real_dtype())
    program = jax.make_jaxpr(lambda x: jnp.broadcast_to(checks.as_real("f(x)", f(x)), x.shape))(
        like
    )
    return _expectation(program.jaxpr, list(program.consts), law)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _expectation(jaxpr: Any, closure: list[Array], law: Any) -> Array:
    return _integrate(jnp, functools.partial(_apply, jaxpr, closure), law, None)[0]


@dispatch.own_settings()
def _expectation_jvp(jaxpr: Any, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Each panel keeps its slopes in the law, and its nodes for the slopes in f's own variables."""
    (closure, law), changes = lax.stop_gradient(primals), jax.tree.leaves(tangents[1], _is_zero)
    f, moving = functools.partial(_apply, jaxpr, closure), [not _is_zero(x) for x in changes]
    value, (x, weights, slopes) = _integrate(jnp, f, law, moving)
    is_valid, rank = ~jnp.isnan(value), value.ndim
    tangent = jnp.zeros_like(value)
    for slope, change in zip(slopes, filter(lambda x: not _is_zero(x), changes), strict=True):
        slope = scaled(slope.sum(0), is_valid.astype(value.dtype))
        tangent += (slope * change).real.sum(range(rank, slope.ndim))
    if not all(map(_is_zero, tangents[0])):
        # Nodes that add nothing are moved to the one that adds most, since f may have no slope
        # where they are.
        shares = abs(jnp.where(weights > 0, weights * jax.vmap(f)(x), 0))
        eps = jnp.finfo(x.dtype).eps
        counts = ((shares > 64 * eps * shares.sum((0, 1))) | (weights > eps**0.5)) & is_valid
        best = jnp.where(counts & (shares == shares.max((0, 1))), x, -jnp.inf).max((0, 1))
        x = jnp.where(counts, x, jnp.where(jnp.isfinite(best), best, 1))
        x = jnp.where(
            x == 0, jnp.finfo(x.dtype).tiny ** 0.5, x
        )  # √(a x) has no slope at an atom at 0
        given, rebuild = _moving_leaves(closure, [not _is_zero(x) for x in tangents[0]])

        def at_nodes(given: list[Array]) -> Array:
            return jax.vmap(functools.partial(_apply, jaxpr, rebuild(given)))(x)

        change = jax.jvp(at_nodes, (given,), ([x for x in tangents[0] if not _is_zero(x)],))[1]
        tangent += (jnp.where(counts, weights, 0) * change).sum((0, 1))
    # A second derivative would miss how the slopes change, so it is made NaN.
    return _first_order(value, primals), tangent * _first_order(jnp.ones_like(value), primals)


_expectation.defjvp(_expectation_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _first_order(value: Array, arguments: Any) -> Array:
    return value


@_first_order.defjvp
def _first_order_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    changes = (x.real.sum() for x in jax.tree.leaves(tangents) if x.dtype != jax.dtypes.float0)
    return primals[0], sum(changes) * jnp.full_like(primals[0], jnp.nan)


def _integrate(xp: Any, f: Callable[[Array], Any], law: Any, moving: list[bool] | None) -> Any:
    """The integral; and with `moving`, each panel's nodes, weights and slopes in those leaves."""
    dtype, shape = checks.real_dtype(), law.shape
    limits, column = _LIMITS[dtype.name], (-1,) + (1,) * len(shape)
    numbers = np.arange(_PANELS).reshape(column)
    nodes, rule, *last_terms = (x.astype(dtype).reshape(column) for x in _rule())
    log_ndtr = scipy.special.log_ndtr if xp is np else jax.scipy.special.log_ndtr

    def summed(low: Any, high: Any, is_wanted: Any) -> tuple[_Panels, Any]:
        half = (high - low) / 2
        z = low + half * (1 + nodes)
        level = Level(log_ndtr(-abs(z)).astype(dtype), z > 0)
        if xp is np:  # only the laws that still need it
            x = np.ones_like(z)
            x[:, is_wanted] = law[is_wanted]._inverse(Level(*(y[:, is_wanted] for y in level)))
            values = np.asarray(checks.as_real("f(x)", f(jax.device_put(x))))
        elif moving is None:
            values = f(law._inverse(level))
        else:
            given, rebuild = _moving_leaves(law, moving)
            x, pullback = jax.vjp(lambda given: rebuild(given)._inverse(level), given)
            values, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
        # If an overflow far out mattered, leaving it out would make a step, which is refused.
        counts = xp.isfinite(values) | (abs(z) <= limits.edges[-2])
        density = xp.where(counts, xp.exp(-z * z / 2) / (2 * np.pi) ** 0.5, 0)
        terms, weights = xp.where(counts, values, 0) * density, density * half * rule
        error = half * sum(abs((terms * row).sum(0)) for row in last_terms)
        error += xp.where(abs(z) > limits.edges[-1] - 1e-4, abs(terms), 0).sum(0)
        error = xp.where(xp.isfinite(error) & (2 * half > limits.narrowest), error, np.nan)
        value, size = ((half * rule * y).sum(0) for y in (terms, abs(terms)))
        panel = _Panels(low, high, value, size, error)
        if moving is None:
            return panel, None
        return panel, (x, weights, *pullback(jnp.where(jnp.isfinite(slope), slope * weights, 0)))

    def is_open(panels: _Panels, count: Any) -> Any:
        error = panels.error.sum(0)
        return (error > limits.aim * panels.size.sum(0)) & ((count < _PANELS) | (error == np.inf))

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        panels, count, kept = state
        is_worst, goes_on = numbers == panels.error.argmax(0), is_open(panels, count)
        low, high, *_, error = (xp.where(is_worst, y, 0).sum(0) for y in panels)
        splits = goes_on & (error < np.inf)
        middle = xp.where(splits, (low + high) / 2, high)
        right = _Panels(middle, high, *(xp.full_like(low, y) for y in (0, 0, np.inf)))
        panels = _put(xp, splits & (numbers == count), right, panels)
        (panel, new), here = summed(low, middle, goes_on), is_worst & goes_on
        if new is not None:  # the nodes' axis comes before the batch
            kept = *_put(xp, here[:, None], new[:2], kept[:2]), _put(xp, here, new[2], kept[2])
        return _put(xp, here, panel, panels), count + splits, kept

    first, kept = np.zeros((5, _PANELS), dtype), None
    first[0, :4], first[1, :4], first[4, :4] = limits.edges[:-1], limits.edges[1:], np.inf
    panels = _Panels(*(xp.broadcast_to(y.reshape(column), (_PANELS, *shape)) for y in first))
    if moving is not None:
        at_nodes, given = jnp.zeros((_PANELS, _NODES, *shape)), _moving_leaves(law, moving)[0]
        kept = at_nodes, at_nodes, [jnp.zeros((_PANELS, *y.shape), y.dtype) for y in given]
    state = panels, xp.full(shape, 4), kept
    if xp is jnp:
        state = lax.while_loop(lambda state: is_open(*state[:2]).any(), refine, state)
    while xp is np and is_open(*state[:2]).any():
        state = refine(state)
    panels, _, kept = state
    is_accurate = panels.error.sum(0) <= limits.most * panels.size.sum(0)
    return xp.where(is_accurate, panels.value.sum(0), np.nan), kept


@functools.cache
def _rule() -> list[np.ndarray]:
    """The nodes in [−1, 1], their weights, and the rows that give the last Chebyshev terms."""
    nodes, degrees = -np.cos(np.linspace(0, np.pi, _NODES)), np.arange(0, _NODES, 2)
    to_terms = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _NODES - 1))
    return [nodes, 2 / (1 - degrees**2) @ to_terms[::2], *to_terms[-3:]]


def _put(xp: Any, mask: Any, new: Any, old: Any) -> Any:
    def each(a: Any, b: Any) -> Any:
        return xp.where(mask.reshape(mask.shape + (1,) * (b.ndim - mask.ndim)), a, b)

    return jax.tree.map(each, new, old)


def _moving_leaves(tree: Any, moving: list[bool]) -> tuple[list[Array], Callable[..., Any]]:
    """The marked leaves, and the function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = list(zip(leaves, moving, strict=True))

    def rebuild(given: list[Array]) -> Any:
        others = iter(given)
        return jax.tree.unflatten(structure, [next(others) if moves else x for x, moves in pairs])

    return [leaf for leaf, moves in pairs if moves], rebuild


def _apply(jaxpr: Any, closure: list[Array], x: Array) -> Array:
    return jax.core.eval_jaxpr(jaxpr, closure, x)[0]


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or getattr(tangent, "dtype", 0) == jax.dtypes.float0
