"""The public `minimize`: check the arguments, run every start of every draw, and keep the best."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._minimize.derivatives import with_derivatives
from jaxoutage._minimize.doubts import doubts_about_start
from jaxoutage._minimize.problem import TracedProblem, trace_problem
from jaxoutage._minimize.queue import solve_queue
from jaxoutage._minimize.result import Optimum, explain
from jaxoutage._minimize.sqp.status import Status
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage._numerics.dispatch import Cost, PerDraw
from jaxoutage._runtime import current_device, host_memory

_TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
# These endings point to a fault in the model, not to a hard draw.
_WARNED = [Status.NO_SLOPE, Status.UNBOUNDED, Status.NAN_AT_START, Status.NAN_SLOPE_AT_START]
_BLOCK_BYTES = 2**25
_TINY_SECONDS = 4e-3
_LEAST_RESULT_BYTES = 128


@dispatch.own_settings()
def minimize(
    problem: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    data: Any = None,
    *,
    bounds: Any = None,
    starts: int = 1,
    key: Array | None = None,
    steps: int = 1000,
    tolerance: float | None = None,
    progress: bool = True,
) -> Optimum:
    """Minimise f(x, d) over x, subject to c(x, d) ≥ 0 and to bounds, for every draw d of `data`.

    The method is sequential quadratic programming, with exact gradients from JAX. It finds a local
    optimum of a smooth problem. Variables, objective and constraints may be in any units.

    Args:
        problem: `problem(x, d)` returns `(f, c)` for one draw. f is one real number. c is a pytree
            of real arrays, such as a list, which may be empty. An array inside `equal(...)` must be
            0 instead. Any traceable JAX code may be in it.
        start: a pytree like x whose leaves have a first axis of draws, or a function
            `start(key, d)` that returns the x for one draw. Leaves are real or complex, and a real
            one stays real. The start need not be feasible.
        data: a pytree whose leaves all have a first axis of draws. With None there is one problem,
            `d` is None, and nothing has that axis.
        bounds: `(lower, upper)` for one draw's x, or a function `bounds(d)` that returns that pair.
            Each is a pytree like x, or a prefix of it such as one number. None, ±inf and a key that
            is left out are no bound. Only real leaves have bounds. `problem` is never called
            outside them: a start is moved in, and bounds that meet fix the variable.
        starts: how many times to call a `start` function for each draw. The best result is kept.
        key: start i gets `jax.random.fold_in(key, i)` in every draw. None is `jax.random.key(0)`.
        steps: the most steps from each start. The check of an optimum comes on top, and a search
            that uses them all may take 12 more to become feasible.
        tolerance: the search aims to leave no more gain than this share of |f|, or of the size of
            f's terms if that is less. `converged` promises that a check on the true problem found
            no more than 30 times as much, beyond rounding. None is 1e-9, or 1e-5 in float32.
        progress: show a bar if the call takes more than two seconds.

    Returns:
        An `Optimum`. Where it has converged, `value` has the optimum's first derivative in `data`
        and in whatever `problem` and `bounds` hold. All other derivatives are NaN.

    Warns:
        RuntimeWarning: a draw is unbounded, has no slope to follow, or is NaN at its start. Or
            all starts are the same, or beams that start real would gain by being complex.
    """
    if not callable(problem):
        raise ValueError(f"problem must be a function problem(x, d), not {type(problem).__name__}.")
    data, draws = _checked_data(data)
    starts, steps = checks.as_count("starts", starts), checks.as_count("steps", steps)
    tolerance = checks.as_number(
        "tolerance", _TOLERANCE[checks.real_dtype().name] if tolerance is None else tolerance
    )
    checks.require("tolerance", tolerance, lambda x: (x > 0) & (x < 1), "between 0 and 1")
    _require_room(starts, draws, _LEAST_RESULT_BYTES)
    seeds, from_seed = _seeds(start, starts, key, draws)
    # Starts are a batch axis before the draws', so the dispatch never copies the data for them.
    per_draw = {"seed": seeds, "data": PerDraw(data, draws)}
    seed, draw = map(_shapes_of_one, per_draw.values())
    searches = starts * math.prod(draws)
    # On a CPU one program serves any number of draws. An accelerator has one for 1, 8, 64, ...
    most = 8 ** math.ceil(math.log2(max(searches, 1)) / 3)
    is_open = bool(draws) and current_device().platform == "cpu"
    traced, constants = trace_problem(
        problem, from_seed, bounds, seed, draw, None if is_open else most
    )
    numbers = sum(traced.variables.counts) + sum(traced.constraints.counts)
    _require_room(starts, draws, _LEAST_RESULT_BYTES + 32 * numbers)
    inputs = (seeds.tree, data, constants)
    is_traced = checks.is_traced(inputs)
    if is_traced:
        fixed = lax.stop_gradient(inputs)
        per_draw = {"seed": seeds._replace(tree=fixed[0]), "data": PerDraw(fixed[1], draws)}
        constants = fixed[2]
    found = dispatch.run(
        solve_queue,
        per_draw,
        _cost(traced, data, draws),
        shared={"constants": constants, "steps": np.array(steps), "tolerance": tolerance},
        static={"problem": traced},
        label="Minimizing" if progress else None,
    )
    best = _best_start(found)
    if is_traced:
        given = None if callable(start) else seeds.tree
        return with_derivatives(best, problem, bounds, given, data, inputs[2], traced.width)
    if not checks.is_traced(best):
        doubts = doubts_about_start(problem, traced, starts, best, data)
        for text in filter(None, [explain(best.status, _WARNED), *doubts]):
            warnings.warn(f"jaxoutage.minimize: {text}", RuntimeWarning, stacklevel=3)
    return best


def _require_room(starts: int, draws: checks.Shape, bytes_each: int) -> None:
    needed = starts * math.prod(draws) * bytes_each
    if needed > host_memory():
        raise ValueError(
            f"starts is {starts:,}, for {math.prod(draws):,} draws. Their results need at least "
            f"{needed / 1e9:,.0f} GB, but there are {host_memory() / 1e9:,.0f}. Use fewer starts, "
            "or fewer draws in one call."
        )


def _checked_data(data: Any) -> tuple[Any, checks.Shape]:
    """The data as arrays, and the shape of their axis of draws, which is () for no data."""
    if data is None:
        return None, ()

    def as_array(path: Any, leaf: Any) -> Any:
        name = f"data{jax.tree_util.keystr(path)}"
        leaf = checks.as_numbers(name, leaf)
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return _working(name, leaf)
        return leaf

    data = jax.tree.map_with_path(as_array, data)
    leaves = jax.tree.leaves(data)
    if not leaves:
        raise ValueError("data holds no arrays. For a single problem, pass data=None.")
    draws = next((leaf.shape[:1] for leaf in leaves if leaf.ndim), (1,))
    cure = "Use a value that all draws share directly in problem, or broadcast it along the draws."
    _require_draws("data", data, draws, f"{cure} For a single problem, pass data=None.")
    return data, draws


def _require_draws(name: str, tree: Any, draws: checks.Shape, cure: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if leaf.shape[: len(draws)] != draws:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} has shape {leaf.shape}, but every leaf of "
                f"{name} needs a first axis of draws, and data's first leaf has {draws[0]}. " + cure
            )


def _seeds(
    start: Any, starts: int, key: Any, draws: checks.Shape
) -> tuple[PerDraw, Callable[[Any, Any], Any]]:
    """Each search's seed, and the function `(seed, d)` that gives its starting point.

    A seed is the start's number if `start` is a function, and otherwise the given point itself.
    """

    def checked(tree: Any) -> Any:
        return jax.tree.map_with_path(
            lambda p, x: _working(f"start{jax.tree_util.keystr(p)}", x), tree
        )

    if callable(start):
        key = None if key is None else checks.as_key(key)

        def from_number(number: Array, d: Any) -> Any:
            return checked(
                start(jax.random.fold_in(jax.random.key(0) if key is None else key, number), d)
            )

        numbers = np.arange(starts, dtype=np.uint32).reshape((starts,) + (1,) * len(draws))
        return PerDraw(numbers, numbers.shape), from_number
    if starts > 1:
        raise ValueError(
            f"starts is {starts}, but start is one fixed point for each draw. Pass a function "
            "start(key, d) that makes a random one, or leave starts out."
        )
    given = checked(start)
    cure = "Give each draw its start, or pass a function start(key, d) that makes one draw's."
    _require_draws("start", given, draws, cure)
    given = jax.tree.map(lambda x: host.namespace(x).asarray(x)[None], given)
    return PerDraw(given, (1, *draws)), lambda x, _: x


def _working(name: str, leaf: Any) -> Any:
    leaf = checks.as_numbers(name, leaf)
    return (checks.as_complex if jnp.iscomplexobj(leaf) else checks.as_real)(name, leaf)


def _shapes_of_one(argument: PerDraw) -> Any:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(leaf.shape[len(argument.batch) :], dtype)

    return jax.tree.map(shape, argument.tree)


def _cost(problem: TracedProblem, data: Any, draws: checks.Shape) -> Cost:
    """A guess from the sizes alone. It sets how many starts go to a core at once, and the build."""
    variables, constraints = sum(problem.variables.counts), sum(problem.constraints.counts)
    seconds = 2e-5 * (10 + variables) * (4 + constraints)
    each = sum(x.dtype.itemsize * np.prod(x.shape[len(draws) :]) for x in jax.tree.leaves(data))
    block = min(32 * problem.width, _BLOCK_BYTES // (int(each) + 16 * variables))
    # The guess misses the problem's own work, which a quick build slows most in a large problem.
    slowdown = 30 if seconds < _TINY_SECONDS else 100
    block = max(block, problem.width)
    return Cost(seconds, 10, block, slots=problem.width, quick_slowdown=slowdown)


def _best_start(found: dict[str, Any]) -> Optimum:
    """Each draw's best result. The first axis of the arrays in `found` runs over the starts."""
    xp: Any = host.namespace(found)
    found = jax.tree.map(xp.asarray, found)
    values, status = found.pop("values"), found["status"]
    is_valid, converged = status < Status.NAN_AT_START, status == Status.CONVERGED
    missed, feasible = xp.where(is_valid, found.pop("missed"), np.inf), found["feasible"] & is_valid
    value = xp.where(feasible, values[..., 0], xp.where(is_valid, np.inf, np.nan))
    value = xp.where(status == Status.UNBOUNDED, -np.inf, value).astype(values.dtype)
    # Of two starts that found the same optimum, prefer one that converged to it.
    preference = converged * abs(values[..., 0]) * 100 * _TOLERANCE[values.dtype.name] ** 0.9
    ranks = xp.where(is_valid, value - xp.where(converged, preference, 0), np.inf)
    index = xp.where(feasible.any(0), ranks.argmin(0), missed.argmin(0))

    def chosen(x: Any) -> Any:
        more = (1,) * (x.ndim - status.ndim)
        if jnp.issubdtype(x.dtype, jnp.inexact):
            x = xp.where(is_valid.reshape(status.shape + more), x, np.nan).astype(x.dtype)
        x = xp.take_along_axis(x, index.reshape((1, *index.shape, *more)), 0)[0]
        return x if xp is jnp else jax.device_put(x)

    fields = found | {"value": value, "feasible": feasible, "converged": converged}
    return Optimum(**jax.tree.map(chosen, fields))
