"""A large program cut in two, just before its main loop, so that both parts compile at once.

About a third of XLA's work on a program uses only one core, and the other part fills the rest. A
further cut would cost more than it gains: XLA compiles equal kernels once only within a part, and a
design's report shares most of its kernels with the main loop.
"""

from typing import Any

import jax
from jax.extend import core

# A program with fewer operations than this compiles in a few seconds, and stays whole.
_FEWEST_OPERATIONS = 4000


def split(program: Any) -> list[tuple[Any, Any]]:
    """A closed jaxpr as two jaxprs with their constants, or as none if it is not worth cutting.

    The first takes the flat arguments, and the second takes the first's results.
    """
    jaxpr, sizes = program.jaxpr, list(map(_size, program.eqns))
    cut = sizes.index(max(sizes)) if sizes else 0
    if sum(sizes[:cut]) < _FEWEST_OPERATIONS / 4 or sum(sizes) < _FEWEST_OPERATIONS:
        return []
    before, after = jaxpr.eqns[:cut], jaxpr.eqns[cut:]
    read = [*jaxpr.outvars, *(x for operation in after for x in operation.invars)]
    needed = {x for x in read if not isinstance(x, core.Literal)}
    known = [*jaxpr.invars, *(x for operation in before for x in operation.outvars)]
    passed = [x for x in known if x in needed]
    parts = jaxpr.replace(eqns=before, outvars=passed), jaxpr.replace(eqns=after, invars=passed)
    return [(part, program.consts) for part in parts]


def lower(jaxpr: Any, constants: Any) -> Any:
    def stage(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, constants, *inputs)

    return jax.jit(stage).lower(*(x.aval for x in jaxpr.invars))


def joined(first: Any, second: Any) -> Any:
    """The program as a function that calls its compiled parts, and gives its flat results."""
    return lambda *arguments: second(*first(*jax.tree.leaves(arguments)))


def _size(operation: Any) -> int:
    inner = core.jaxprs_in_params(operation.params)
    return 1 + sum(_size(part) for jaxpr in inner for part in jaxpr.eqns)
