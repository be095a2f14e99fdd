"""A user's function as a value that can key a cache: equal only if the programs are the same.

The function is traced anew in every call of `minimize`, since it may read variables that have
changed. The arrays and numbers in it become arguments, so that new ones need no compiling.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxoutage._minimize.rewriting import remade, with_numbers_as_inputs, with_small_lapack_batches
from jaxoutage._runtime import current_device

# These parameters say how to differentiate or batch an operation. That has already been done.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
}

# A long Python loop repeats its numbers. As separate inputs, they would keep XLA from sharing the
# work of its turns, and compiling would take minutes.
_MOST_NUMBERS = 1000

# JAX hands out the same object for a jitted function that it has already traced.
_descriptions: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Program:
    """A traced function. Call it with the constants that `trace` gave, and then its arguments."""

    def __init__(self, jaxpr: Any, constants: int, results: Any) -> None:
        self._jaxpr, self._constants, self._results = jaxpr, constants, results
        self._description = (_describe_jaxpr(jaxpr), results)
        self._hash = hash(self._description)

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        is_on_cpu = current_device().platform == "cpu"
        jaxpr = with_small_lapack_batches(self._jaxpr) if is_on_cpu else self._jaxpr
        found = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._results, found)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._description == other._description

    def depends(self, result: int, argument: int) -> bool:
        """Whether that leaf of the results is computed from that leaf of the arguments."""
        reached = {self._jaxpr.invars[self._constants + argument]}
        for equation in self._jaxpr.eqns:
            if any(not isinstance(x, core.Literal) and x in reached for x in equation.invars):
                reached.update(equation.outvars)
        return self._jaxpr.outvars[result] in reached

    @property
    def has_complex(self) -> bool:
        made = (x for equation in self._jaxpr.eqns for x in equation.outvars)
        return any(jax.dtypes.issubdtype(x.aval.dtype, np.complexfloating) for x in made)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Program, list[Any]]:
    """The program for arguments of these shapes, and the numbers and arrays that are in it."""
    # JAX would not trace a function again that it has seen, so it gets a new one.
    closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    jaxpr, numbers = with_numbers_as_inputs(closed.jaxpr)
    if len(numbers) > _MOST_NUMBERS:
        plain, numbers = closed.jaxpr, []
        jaxpr = remade(plain, [*plain.constvars, *plain.invars], plain.eqns, plain.outvars)
    constants: list[Any] = [np.array(x.val, x.aval.dtype) for x in numbers]
    constants += [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    return Program(jaxpr, len(constants), jax.tree.structure(results)), constants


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
