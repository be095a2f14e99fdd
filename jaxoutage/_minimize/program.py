"""A user's function as a value that can key a cache: equal only if the programs are the same.

The function is traced anew in every call of `minimize`, since it may read variables that have
changed. The arrays that it closes over become arguments, so that new ones need no compiling.
"""

import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

# These parameters say how to differentiate or batch an operation. That has already been done.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}
_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "householder_product", "lu", "schur", "svd"}
_LAPACK |= {"hessenberg", "qr", "triangular_solve", "tridiagonal", "tridiagonal_solve"}

# JAX hands out the same object for a jitted function that it has already traced.
_descriptions: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Program:
    """A traced function. Call it with the constants that `trace` gave, and then its arguments."""

    def __init__(self, jaxpr: Any, results: Any) -> None:
        self._jaxpr, self._results = jaxpr, results
        self._description = (_describe_jaxpr(jaxpr), results)
        self._hash = hash(self._description)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        found = jax.core.eval_jaxpr(self._jaxpr, [], *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._results, found)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._description == other._description

    @property
    def lapack_work(self) -> int:
        """About the largest sum of n³ in one of the user's own calls of LAPACK."""
        return max(_lapack_work(self._jaxpr), default=0)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Program, list[Any]]:
    """The program for arguments of these shapes, and the arrays that it closes over."""
    # JAX would not trace a function again that it has seen, so it gets a new one.
    closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    # A newer JAX keeps the constants inside the jaxpr, so the program gets a copy without them.
    parts = closed.jaxpr
    inputs = [*parts.constvars, *parts.invars]
    names = parts.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], inputs, parts.outvars, parts.eqns, parts.effects, names)
    return Program(jaxpr, jax.tree.structure(results)), constants


def _describe(value: Any) -> Hashable:
    """All that decides a program's results. What cannot be compared equals nothing else."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if value not in _descriptions:
            _descriptions[value] = _describe_jaxpr(getattr(value, "jaxpr", value))
        return _descriptions[value], _describe(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return type(value), *map(_describe, value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _describe(jax.random.key_data(value))
    if isinstance(value, float | complex) or (hasattr(value, "__array__") and not callable(value)):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return value if isinstance(value, Hashable) else object()


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return _describe(variable.val), variable.aval
        return numbers.setdefault(variable, len(numbers)), variable.aval

    def operation(equation: Any) -> Hashable:
        rules = _RULES.get(equation.primitive.name, ())
        settings = [(k, _describe(v)) for k, v in equation.params.items() if k not in rules]
        inputs, outputs = (tuple(map(name, x)) for x in (equation.invars, equation.outvars))
        return equation.primitive, equation.ctx, inputs, outputs, *settings

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(operation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _lapack_work(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        if equation.primitive.name in _LAPACK:
            shapes = [x.aval.shape for x in equation.invars]
            yield max(map(math.prod, shapes)) * min(shapes[0][-2:])
        elif equation.primitive.name != "custom_vmap_call":  # our own calls size their batches
            for inner in core.jaxprs_in_params(equation.params):
                yield from _lapack_work(inner)
