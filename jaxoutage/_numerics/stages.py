"""A large program cut into three stages: its main loop, what comes before, and what comes after.

Lowering a program, and most of compiling it, use only one core. The stages are separate programs,
so other cores can compile one while Python lowers the next. The first answer then comes sooner.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

# A program with fewer operations than this compiles in about a second, and stays whole.
_FEWEST_OPERATIONS = 4000


class Stage:
    """The operations from `start` to `stop` of a traced program."""

    def __init__(self, program: Any, start: int, stop: int) -> None:
        jaxpr, self._constants = program.jaxpr, program.consts
        own, later = jaxpr.eqns[start:stop], jaxpr.eqns[stop:]
        made = _variables(operation.outvars for operation in own)
        read = _variables(operation.invars for operation in own)
        needed = _variables([jaxpr.outvars, *(operation.invars for operation in later)])
        self.inputs = [x for x in read if x not in made and x not in jaxpr.constvars]
        self.outputs = [x for x in made if x in needed]
        self.size = sum(map(_size, own))
        self._jaxpr = jaxpr.replace(invars=self.inputs, outvars=self.outputs, eqns=own)

    def lower(self) -> Any:
        def stage(*inputs: Any) -> list[Any]:
            return jax.core.eval_jaxpr(self._jaxpr, self._constants, *inputs)

        return jax.jit(stage).lower(*(x.aval for x in self.inputs))


def split(program: Any) -> list[Stage]:
    """The stages of a closed jaxpr, in order, or none if it is not worth cutting."""
    sizes = [_size(operation) for operation in program.eqns]
    if sum(sizes) < _FEWEST_OPERATIONS:
        return []
    loop = sizes.index(max(sizes))
    cuts = [(0, loop), (loop, loop + 1), (loop + 1, len(sizes))]
    return [Stage(program, start, stop) for start, stop in cuts if start < stop]


def joined(program: Any, compiled: dict[Stage, Any], stages: list[Stage]) -> Callable[..., list]:
    """The program as a function that calls its compiled stages, and gives its flat results."""
    jaxpr = program.jaxpr
    constants = dict(zip(jaxpr.constvars, program.consts, strict=True))

    def call(*arguments: Any) -> list:
        values = constants | dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        for stage in stages:
            results = compiled[stage](*(values[x] for x in stage.inputs))
            values.update(zip(stage.outputs, results, strict=True))
        return [x.val if isinstance(x, core.Literal) else values[x] for x in jaxpr.outvars]

    return call


def _variables(lists: Any) -> dict[Any, None]:
    """An ordered set, since JAX's cache only finds a program whose arguments keep their order."""
    return {x: None for atoms in lists for x in atoms if not isinstance(x, core.Literal)}


def _size(operation: Any) -> int:
    inner: Sequence[Any] = list(core.jaxprs_in_params(operation.params))
    return 1 + sum(_size(part) for jaxpr in inner for part in jaxpr.eqns)
