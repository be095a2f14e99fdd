"""Trace the user's functions into programs for many starts, and explain common mistakes in them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._minimize.bounds import bounded_count, packed_bound, spread_bounds
from jaxoutage._minimize.constraints import is_equal, kinds, unmarked
from jaxoutage._minimize.program import Program, trace
from jaxoutage._minimize.sqp.search import state_size
from jaxoutage._minimize.sqp.state import Form
from jaxoutage._numerics.lanes import device_width
from jaxoutage._numerics.packing import Packing, pack

# A core works on several starts at once, until they have this many variables or entries of
# Jacobians between them.
_VARIABLES_AT_ONCE, _ENTRIES_AT_ONCE, _MOST_WIDTH = 768, 8192, 8
# An accelerator takes more, until their searches hold this many numbers.
_NUMBERS_AT_ONCE = 2**25


class TracedProblem(NamedTuple):
    """A problem's static part. Both programs work on `width` starts, each with its own draw."""

    start: Program  # from a seed and d to the packed x and its bounds
    evaluate: Program  # from the packed x and d to the Jacobian and the packed results
    variables: Packing
    constraints: Packing
    form: Form
    width: int


def trace_problem(
    problem: Callable[..., Any],
    start: Callable[..., Any],
    bounds: Any,
    seed: Any,
    draw: Any,
    searches: int | None,
) -> tuple[TracedProblem, dict[str, Any]]:
    """The programs and their constants. `seed` and `draw` have the shapes of one start's.

    `searches` is how many there will be, or None if the programs must serve any number.
    """
    x = jax.eval_shape(lambda *both: _explained("start", start, *both), seed, draw)
    variables, returned, bounded = Packing.of(x), [], []
    size = sum(variables.counts)
    if not size:
        raise ValueError("start holds no variables: pass arrays, or a dict of them.")

    def limits(d: Any) -> tuple[Any, Any]:
        given = (
            _explained("bounds", lambda _, d: bounds(d), None, d) if callable(bounds) else bounds
        )
        return spread_bounds((None, None) if bounds is None else given, x, d)

    def first(seed: Any, d: Any) -> tuple[Array, ...]:
        lower, upper = limits(d)
        bounded.append(bounded_count(lower, upper, x))
        return pack(start(seed, d)), packed_bound(lower, x), packed_bound(upper, x)

    def packed(vector: Array, d: Any) -> tuple[Array, Array]:
        results = checked_results(_explained("problem", problem, variables.unpack(vector), d))
        returned.append((Packing.of(unmarked(results[1])), *kinds(results[1])))
        return (pack(results),) * 2

    def evaluate(vector: Array, d: Any) -> tuple[Array, Array]:
        try:
            return jax.jacrev(packed, has_aux=True)(vector, d)
        except ValueError as error:
            if "Reverse-mode" not in str(error):
                raise
        return jax.jacfwd(packed, has_aux=True)(vector, d)  # a while loop has only forward mode

    def batched(function: Callable[..., Any], width: int, *shapes: Any) -> tuple[Program, Any]:
        wide = jax.tree.map(lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), shapes)
        return trace(jax.vmap(function), *wide)

    def traced(width: int) -> tuple[TracedProblem, dict[str, Any]]:
        vector = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
        beginning, of_start = batched(first, width, seed, draw)
        evaluation, of_evaluate = batched(evaluate, width, vector, draw)
        constraints, equalities, partners = returned[-1]
        form = Form(variables.counts, equalities, partners, bounded[-1])
        programs = TracedProblem(beginning, evaluation, variables, constraints, form, width)
        return programs, {"start": of_start, "evaluate": of_evaluate}

    # The constraints are not known before the first trace, and only many of them call for another.
    guess = traced(_width(Form(variables.counts, (), (), 0), searches))
    width = _width(guess[0].form, searches)
    return guess if width == guess[0].width else traced(width)


def _width(form: Form, searches: int | None) -> int:
    size, rows = sum(form.leaves), 1 + max(len(form.equalities), form.slots)
    width = int(np.clip(min(_VARIABLES_AT_ONCE, _ENTRIES_AT_ONCE // rows) // size, 1, _MOST_WIDTH))
    if device_width(width) == width:
        return 1 if searches == 1 else width
    fitting = _NUMBERS_AT_ONCE // state_size(form)
    return max(min(device_width(width), fitting, searches or fitting), 1)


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


def checked_results(results: Any) -> tuple[Any, Any]:
    if not isinstance(results, tuple | list) or len(results) != 2:
        raise ValueError(
            "problem must return two things, the objective and the constraints. If there are no "
            "constraints, write `return objective, []`."
        )
    for name, tree in zip(("objective", "constraints"), results, strict=True):
        _require_numbers(f"problem's {name}", tree, may_be_complex=False)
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


def _require_numbers(name: str, tree: Any, may_be_complex: bool) -> None:
    def is_leaf(node: Any) -> bool:
        return hasattr(node, "ppf") or is_equal(node)

    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_leaf):
        place = name + jax.tree_util.keystr(path)
        if is_equal(leaf):
            _require_numbers(place, leaf.value, may_be_complex=True)
        elif hasattr(leaf, "ppf"):
            raise ValueError(
                f"{place} is a law, not a number. Take a quantile, such as .ppf(0.05)."
            )
        elif jnp.iscomplexobj(leaf) and not may_be_complex:
            raise ValueError(
                f"{place} is complex, but must be real. Write a power as jnp.sum(abs(w) ** 2), or "
                "take .real of a product such as w.conj() @ w."
            )
        elif jnp.issubdtype(jnp.result_type(leaf), bool):
            raise ValueError(
                f"{place} is True or False, which has no slope. Write a >= b as the number a - b, "
                "which must then be at least 0, and a == b as jaxoutage.equal(a - b)."
            )
