"""Warnings about starts that are valid, but unlikely to be what the user meant."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxoutage._minimize.problem import TracedProblem, checked_results
from jaxoutage._minimize.result import Optimum
from jaxoutage._numerics import compiling
from jaxoutage._numerics.packing import pack
from jaxoutage._runtime import current_device


def doubts_about_start(
    problem: Callable[..., Any], traced: TracedProblem, starts: int, found: Optimum, data: Any
) -> Iterator[str]:
    # The seed is the start program's first argument, and the packed x is its first result.
    if starts > 1 and not traced.start.depends(result=0, argument=0):
        yield (
            f"start ignores its key, so all {starts} starts are the same. It is traced once, and "
            "NumPy's random numbers are then fixed. Draw with jax.random, from the key."
        )
    converged = np.flatnonzero(np.asarray(found.converged))
    if all(traced.variables.is_complex) or not traced.evaluate.has_complex or not len(converged):
        return
    one = converged[0] if data is not None else ()
    x, multipliers, d = jax.tree.map(
        lambda a: np.asarray(a)[one], (found.x, found.multipliers, data)
    )
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(x)):
        if not np.iscomplexobj(leaf) and _gains_as_complex(problem, x, number, multipliers, d):
            yield (
                f"start{jax.tree_util.keystr(path)} is real, so it stayed real, but the problem "
                "would gain if it were complex. If it holds beams, add 0j to the start."
            )


def _gains_as_complex(
    problem: Callable[..., Any], x: Any, number: int, multipliers: Any, d: Any
) -> bool:
    """Whether leaf `number` is used as beams are, and the Lagrangian has a slope off the reals."""
    leaves, structure = jax.tree.leaves(x), jax.tree.structure(x)
    beams = leaves[number] + 0j

    def results(leaf: Any, others: list[Any], d: Any) -> Any:
        x = jax.tree.unflatten(structure, [*others[:number], leaf, *others[number + 1 :]])
        return pack(checked_results(problem(x, d)))

    def evidence(leaf: Any, weights: Any, *rest: Any) -> Any:
        # The slopes are taken at the beams, and the values also at turned and at longer ones.
        values, back = jax.vjp(
            jax.vmap(lambda w: results(w, *rest)), jnp.stack([leaf, 1j * leaf, 2 * leaf])
        )
        return values, back(jnp.zeros_like(values).at[0].set(weights))[0][0]

    try:
        if _is_a_phase(jax.make_jaxpr(results)(beams, leaves, d).jaxpr):
            return False
        arguments = (beams, np.asarray(pack((-1.0, multipliers))), leaves, d)
        lowered = jax.jit(evidence).lower(*arguments)
    except Exception:  # whatever the problem raises, it does not take a complex array there
        return False
    (same, turned, longer), slope = map(
        np.asarray, compiling.quickly(lowered, current_device().platform)(*arguments)
    )
    with np.errstate(invalid="ignore"):
        has_power = np.any(abs(turned - same) < 1e-4 * abs(longer - same))
        scale = np.where(arguments[1] == 0, 0, abs(arguments[1] * (longer - same))).max()
    return bool(has_power and np.linalg.norm(slope.imag) * np.linalg.norm(beams) > 1e-3 * scale)


def _is_a_phase(jaxpr: Any) -> bool:
    """Whether the first input reaches an exponential while it is still complex."""
    reached = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if any(not isinstance(x, core.Literal) and x in reached for x in equation.invars):
            if equation.primitive.name in ("exp", "sin", "cos"):
                return True
            reached |= {x for x in equation.outvars if x.aval.dtype.kind == "c"}
    return False
