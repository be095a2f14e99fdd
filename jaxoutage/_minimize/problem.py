"""Trace the user's functions into programs for many starts, and explain common mistakes in them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._minimize.packing import Packing, pack
from jaxoutage._minimize.program import Program, trace
from jaxoutage._numerics.lanes import device_width
from jaxoutage._numerics.lapack import MOST_CPU_WORK
from jaxoutage._runtime import current_device

# About this many variables, over all starts, are worked on at once.
_VARIABLES_AT_ONCE = 768
_MOST_WIDTH = 8


class TracedProblem(NamedTuple):
    """A problem's static part. Both programs work on `width` starts, each with its own draw."""

    start: Program  # from a seed and d to the packed x
    evaluate: Program  # from the packed x and d to the Jacobian and the packed results
    variables: Packing
    constraints: Packing
    width: int


def trace_problem(
    problem: Callable[..., Any], start: Callable[..., Any], seed: Any, draw: Any
) -> tuple[TracedProblem, dict[str, Any]]:
    """The programs and their constants. `seed` and `draw` have the shapes of one start's."""
    x = jax.eval_shape(lambda *both: _explained("start", start, *both), seed, draw)
    variables, constraints = Packing.of(x), []
    size = sum(variables.counts)
    if not size:
        raise ValueError("start holds no variables: pass arrays, or a dict of them.")

    def packed(vector: Array, d: Any) -> tuple[Array, Array]:
        results = _checked_results(_explained("problem", problem, variables.unpack(vector), d))
        constraints.append(Packing.of(results[1]))
        return (pack(results),) * 2

    def evaluate(vector: Array, d: Any) -> tuple[Array, Array]:
        try:
            return jax.jacrev(packed, has_aux=True)(vector, d)
        except ValueError as error:
            if "Reverse-mode" not in str(error):
                raise
        return jax.jacfwd(packed, has_aux=True)(vector, d)  # a while loop has only forward mode

    def traced(width: int) -> tuple[TracedProblem, dict[str, Any]]:
        shapes = (seed, jax.ShapeDtypeStruct((size,), jnp.result_type(float)), draw)
        seeds, vectors, draws = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), shapes
        )
        first, of_start = trace(jax.vmap(lambda *both: pack(start(*both))), seeds, draws)
        second, of_evaluate = trace(jax.vmap(evaluate), vectors, draws)
        programs = TracedProblem(first, second, variables, constraints[-1], width)
        return programs, {"start": of_start, "evaluate": of_evaluate}

    width = device_width(int(np.clip(_VARIABLES_AT_ONCE // size, 1, _MOST_WIDTH)))
    found = traced(width)
    # Batching a user's matrices could make jaxlib hang, as `_numerics/lapack.py` explains.
    work = max(found[0].start.lapack_work, found[0].evaluate.lapack_work)
    if work > MOST_CPU_WORK and width > 1 and current_device().platform == "cpu":
        return traced(max(width * MOST_CPU_WORK // work, 1))
    return found


def _explained(name: str, function: Callable[..., Any], first: Any, d: Any) -> Any:
    """`function(first, d)`, with a model's usual mistakes turned into errors that give a cure."""
    try:
        return function(first, d)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            f"{name} passes a traced value to NumPy, or indexes a NumPy array with one. Use "
            "jax.numpy in place of numpy for all that depends on the arguments."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise ValueError(
            f"{name} needs the number in a traced value, as a Python `if`, min, max or float does. "
            "It is traced once for all draws, so use jnp.where(condition, a, b), jnp.minimum or "
            "jax.lax.cond instead. Keep what fixes a shape outside data."
        ) from error
    except (IndexError, KeyError, TypeError, ValueError) as error:
        given = {"x": first, "d": d} if name == "problem" else {"d": d}
        leaves = jax.tree.leaves_with_path(given)
        shapes = ", ".join(f"{p[0].key}{jax.tree_util.keystr(p[1:])} {x.shape}" for p, x in leaves)
        raise ValueError(
            f"{name} failed with {type(error).__name__}: {error}\nIt is called for one draw, with "
            f"the shapes {shapes}. If those are not what it expects, correct start or data: with "
            "data, each leaf of both needs a first axis of draws."
        ) from error


def _checked_results(results: Any) -> tuple[Any, Any]:
    if not isinstance(results, tuple | list) or len(results) != 2:
        raise ValueError(
            "problem must return two things, the objective and the constraints. If there are no "
            "constraints, write `return objective, []`."
        )
    for name, tree in zip(("objective", "constraints"), results, strict=True):
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=lambda x: hasattr(x, "ppf")):
            _require_real(f"problem's {name}{jax.tree_util.keystr(path)}", leaf)
    objective = results[0]
    if (
        not isinstance(objective, jax.Array | np.ndarray | np.number | float | int)
        or np.size(objective) != 1
    ):
        found = (
            f"has shape {objective.shape}"
            if hasattr(objective, "shape")
            else f"is a {type(objective).__name__}"
        )
        raise ValueError(
            f"problem's objective {found}, but must be one number for the draw. Sum it. To raise "
            "the least of several terms, make that least a variable, with a constraint for each."
        )
    return objective, results[1]


def _require_real(name: str, leaf: Any) -> None:
    if hasattr(leaf, "ppf"):
        raise ValueError(f"{name} is a law, not a number. Take a quantile, such as .ppf(0.05).")
    if jnp.iscomplexobj(leaf):
        raise ValueError(
            f"{name} is complex, but must be real. Write a power as jnp.sum(abs(w) ** 2), or take "
            ".real of a product such as w.conj() @ w."
        )
    if jnp.issubdtype(jnp.result_type(leaf), bool):
        raise ValueError(
            f"{name} is True or False, which has no slope. Write a >= b as the number a - b, "
            "which must then be at least 0."
        )
