"""Two changes to a user's traced function, neither of which changes its results."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxoutage._numerics.lanes import lanewise, map_blocks
from jaxoutage._numerics.lapack import MOST_CPU_WORK

_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "householder_product", "lu", "schur", "svd"}
_LAPACK |= {"hessenberg", "ormqr", "qr", "triangular_solve", "tridiagonal"}
_BODIES = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}


def remade(
    jaxpr: Any, inputs: Sequence[Any], equations: Sequence[Any], outputs: Sequence[Any]
) -> Any:
    """A jaxpr that has no constants of its own."""
    names = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], list(inputs), list(outputs), list(equations), jaxpr.effects, names)


def with_numbers_as_inputs(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with a first input for each number that is written in it, and those numbers.

    Its constants become inputs too, after the numbers. Functions that have their own `jit` stay as
    they are: the numbers that are passed to them are written at the call.
    """
    literals, inputs = [], []

    def lifted(atom: Any, may_be_integer: bool = False) -> Any:
        kind, aval = jnp.number if may_be_integer else jnp.inexact, atom.aval
        if not (isinstance(atom, core.Literal) and jnp.issubdtype(aval.dtype, kind)):
            return atom
        literals.append(atom)
        inputs.append(core.Var(atom.aval))
        return inputs[-1]

    equations = []
    for equation in map(_with_numbers_passed_in, jaxpr.eqns):
        # An integer that becomes a float is a number too. Other integers are mostly indices.
        converts = equation.primitive.name == "convert_element_type"
        equations.append(equation.replace(invars=[lifted(x, converts) for x in equation.invars]))
    outputs = list(map(lifted, jaxpr.outvars))
    return remade(jaxpr, [*inputs, *jaxpr.constvars, *jaxpr.invars], equations, outputs), literals


def _with_numbers_passed_in(equation: Any) -> Any:
    """A loop or a branch, which is passed the numbers which were written inside it."""
    name, params = equation.primitive.name, equation.params
    if name not in ("scan", "while", "cond") or params.get("branches_platforms"):
        return equation
    bodies = params["branches"] if name == "cond" else [params[key] for key in _BODIES[name]]
    lifted = [with_numbers_as_inputs(body.jaxpr) for body in bodies]
    if equation.effects or not any(numbers for _, numbers in lifted):
        return equation
    if name == "while":  # its test may be a batch, which `lax.while_loop` would refuse
        counts = [f"{part}_nconsts" for part in ("cond", "body")]
        of_test, of_body, state = _cut(equation.invars, *(params[key] for key in counts))
        changes: dict[str, Any] = {}
        for key, count, body, (jaxpr, own) in zip(
            _BODIES[name], counts, bodies, lifted, strict=True
        ):
            if body.consts:
                return equation
            changes |= {key: core.ClosedJaxpr(jaxpr, []), count: params[count] + len(own)}
        inputs = [*lifted[0][1], *of_test, *lifted[1][1], *of_body, *state]
        return equation.replace(invars=inputs, params=params | changes)

    def call(numbers: list[list[Any]], operands: list[Any]) -> Any:
        functions = [
            partial(jax.core.eval_jaxpr, jaxpr, [], *own, *body.consts)
            for (jaxpr, _), own, body in zip(lifted, numbers, bodies, strict=True)
        ]
        if name == "cond":
            return lax.switch(operands[0], functions, *operands[1:])
        counts = [params[key] for key in ("num_consts", "num_carry") if key in params]
        fixed, state, each = _cut(operands, *(counts or map(len, params["ft_in"].unpack()[:2])))

        def turn(state: Any, one: Any) -> Any:
            return tuple(_cut(functions[0](*fixed, *state, *one), len(state)))

        options = {key: params[key] for key in ("length", "reverse", "unroll")}
        return lax.scan(turn, state, each, **options)

    return _as_call(call, ([numbers for _, numbers in lifted], equation.invars), equation.outvars)


def _cut(items: Sequence[Any], *counts: int) -> list[list[Any]]:
    ends = [0, *np.cumsum(counts), len(items)]
    return [list(items[start:stop]) for start, stop in itertools.pairwise(ends)]


def _as_call(function: Callable[..., Any], inputs: Any, outputs: Any) -> Any:
    """One equation that sets the variables `outputs` to `function(*inputs)`."""

    def shape(atom: Any) -> Any:
        return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)

    (equation,) = jax.make_jaxpr(jax.jit(function))(*jax.tree.map(shape, inputs)).eqns
    return equation.replace(invars=jax.tree.leaves(inputs), outvars=outputs)


def with_small_lapack_batches(value: Any, is_differentiated: bool = False) -> Any:
    """A jaxpr whose batches of matrices cannot make jaxlib hang, as `_numerics/lapack.py` explains.

    What needs no change is returned as the same object.
    """
    again = partial(with_small_lapack_batches, is_differentiated=is_differentiated)
    if isinstance(value, tuple):
        parts = list(map(again, value))
        is_same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if is_same else getattr(value, "_make", tuple)(parts)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value

    def changed(equation: Any) -> Any:
        if equation.primitive.name in _LAPACK:
            return _in_small_batches(equation, is_differentiated)
        if equation.primitive.name == "custom_vmap_call":  # our own calls size their batches
            return equation
        old = tuple(equation.params.values())
        new = again(old)
        return (
            equation
            if new is old
            else equation.replace(params=dict(zip(equation.params, new, strict=True)))
        )

    equations = list(map(changed, value.eqns))
    if all(new is old for new, old in zip(equations, value.eqns, strict=True)):
        return value
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=equations)
    return value.replace(jaxpr=value.jaxpr.replace(eqns=equations))


def _in_small_batches(equation: Any, is_differentiated: bool) -> Any:
    shapes = [x.aval.shape for x in equation.invars]
    batch = shapes[0][:-2]
    work = max(math.prod(shape[len(batch) :]) for shape in shapes) * min(shapes[0][-2:])
    if math.prod(batch) <= 1 or math.prod(batch) * work <= MOST_CPU_WORK:
        return equation

    def routine(*stacks: Any) -> Any:
        return equation.primitive.bind(*stacks, **equation.params)

    def call(*stacks: Any) -> Any:
        in_blocks = partial(map_blocks, routine, width=max(MOST_CPU_WORK // work, 1), axis=0)
        flat = (lax.collapse(x, 0, len(batch)) for x in stacks)
        found = (in_blocks if is_differentiated else lanewise(in_blocks, axis=0))(*flat)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)

    return _as_call(call, equation.invars, equation.outvars)
