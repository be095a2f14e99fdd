"""Call a user's function, and make the checks that keep its comparison fair."""

import inspect
import traceback
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jaxoutage._design.result import Design
from jaxoutage._model import padding
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks, host
from jaxoutage._sweep.calling import blaming, free_parameters
from jaxoutage._sweep.channels import competitors, designs
from jaxoutage._sweep.channels.competitors import Competitor
from jaxoutage._sweep.channels.options import Options, Targets

# Tracing unrolls a Python loop over the draws, which then takes far longer to compile than to run.
# A function whose trace has more operations than this is called from Python.
_MOST_TRACED_STEPS = 3000

# A function's beams [n, ...], and whether it says that each draw converged [n].
Proposal = tuple[Beams, Any]


def propose(which: Competitor, channel: Channel, options: Options, targets: Targets) -> Proposal:
    """Call the function on a channel with one batch axis, and check the form of its answer."""
    try:
        with blaming(f"the algorithm {which.label!r}"):
            found = _call(which, channel, options, targets)
    except Exception as error:
        if not _is_refusal_of_nan(error):
            raise
        if len(channel) > 1:  # call it on one draw at a time, so that NaN spoils no other draw
            draws = (channel[n : n + 1] for n in range(len(channel)))
            parts = [propose(which, draw, options, targets) for draw in draws]
            return jax.tree.map(lambda *rows: np.concatenate(rows), *jax.device_get(parts))
        found = tuple(np.full(shape, np.nan) for shape in _shapes(channel, options))
    return _checked(which.label, found, _shapes(channel, options))


def propose_traced(which: Competitor, channel: Channel, options: Options, targets: Targets) -> Any:
    """`propose` under a trace. It raises unless compiling the function is right and worthwhile.

    Called from Python, a function with a `lax` loop and no `jit` compiles again for every chunk. A
    power iteration on 2,000 draws then took 22 times as long.

    Values that Python computes during tracing become constants, the same in every chunk. That is
    wrong for NumPy's random numbers, which we detect by comparing two traces. It is also wrong if
    the function caught a tracing error and returned fallback beams, which we detect because they do
    not depend on the channel.
    """
    jitted, again = (jax.jit(lambda c, t: propose(which, c, options, t)) for _ in range(2))
    first = jitted.trace(channel, targets).jaxpr
    _, tx_uses = dce_jaxpr(first.jaxpr, [True, False, False])  # of the outputs tx, rx and converged
    if len(first.eqns) > _MOST_TRACED_STEPS or not any(tx_uses[: len(jax.tree.leaves(channel))]):
        raise TypeError(f"{which.label} is better run from Python.")
    if _constants(first) != _constants(again.trace(channel, targets).jaxpr):
        raise TypeError(f"{which.label} gives another program each time that it is traced.")
    return jitted(channel, targets)


def blank(channel: Channel, options: Options) -> Proposal:
    """A proposal of the right shapes that is all zeros, in NumPy arrays."""
    sides = (np.zeros(shape, channel.estimate.dtype) for shape in _shapes(channel, options))
    return Beams._unchecked(*sides), np.zeros(len(channel), bool)


def require_fair(
    label: str, spent: Any, channel: Channel, options: Options, targets: Targets, draws: Sequence
) -> None:
    """Refuse beams with more streams or more power than the other algorithms may use.

    `spent` [n, K, d] is the power of each stream, in the draws whose numbers are `draws`.
    """
    spent = np.where(np.isfinite(spent).all((1, 2), keepdims=True), spent, 0)
    for row, user, _ in np.argwhere((spent > 0) & ~padding.mask(options.streams))[:1]:
        raise ValueError(
            f"Algorithm {label!r} sends user {user} more than its {options.streams[user]} streams "
            f"in draw {draws[row]}. Leave its other columns zero, or raise streams."
        )
    if targets.rate is not None:
        return  # in a least-power sweep, a broken cap only makes that draw infeasible
    used = designs.by_transmitter(channel, spent)
    budget = designs.default_budget(channel, options) if targets.power is None else targets.power
    for row, sender in np.argwhere(used > budget * (1 + designs.SLACK))[:1]:
        raise ValueError(
            f"Algorithm {label!r} gives transmitter {sender} the power {used[row, sender]:.6g} in "
            f"draw {draws[row]}, above its budget of {budget[sender]:.6g}. Scale its beams down, "
            "or raise the budget of all algorithms with power."
        )


def _call(which: Competitor, channel: Channel, options: Options, targets: Targets) -> Any:
    function: Any = which.algorithm
    free = free_parameters(function)
    if targets.rate is not None and not which.chooses_powers:
        targets = targets._replace(power=None)  # the caps are not a budget for choosing directions
    offered = competitors.arguments_for(which, options, targets).items()
    # Where the sweep has no value, the function keeps its own default.
    keywords = {n: x for n, x in offered if x is not None or free[n].default is free[n].empty}
    # eps is passed by name if possible, and otherwise as the second argument. A function whose
    # second argument is an option, such as `max_sinr(channel, streams)`, does not get it.
    second = next(iter(free.values()), None)
    if "eps" in free and free["eps"].kind != inspect.Parameter.POSITIONAL_ONLY:
        return function(channel, eps=targets.eps, **keywords)
    if second is None or second.name in competitors.OFFERED or second.kind >= second.KEYWORD_ONLY:
        return function(channel, **keywords)
    return function(channel, targets.eps, **keywords)


def _constants(closed: Any) -> list[bytes]:
    """The bytes of a jaxpr's constants and literals, by which two traces are compared."""
    operands = (operand for step in closed.eqns for operand in step.invars)
    found = [*closed.consts, *(x.val for x in operands if isinstance(x, jax.extend.core.Literal))]
    with jax.core.eval_context():
        plain = [jax.random.key_data(x) if "key" in str(jax.typeof(x)) else x for x in found]
    return [np.asarray(x).tobytes() for x in jax.device_get(plain)]


def _is_refusal_of_nan(error: Exception) -> bool:
    """Whether the function put NaN into `Beams`, whose constructor takes only finite numbers."""
    callers = (frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__))
    return Beams.__init__.__code__ in callers and "must be finite" in str(error)


def _shapes(channel: Channel, options: Options) -> list[checks.Shape]:
    """The shapes that the transmit and the receive beams must have."""
    draws, users, _, nr, nt = channel.estimate.shape
    return [(draws, users, antennas, max(options.streams)) for antennas in (nt, nr)]


def _checked(label: str, found: Any, shapes: list[checks.Shape]) -> Proposal:
    converged: Any = True
    if isinstance(found, Design):
        found, converged = found.beams, found.converged
    if isinstance(found, Beams):
        found = (found.tx, found.rx)
    if not isinstance(found, tuple) or len(found) != 2:
        raise ValueError(
            f"Algorithm {label!r} returned {type(found).__name__}, but must return Beams(tx, rx) "
            "or a Design."
        )
    tx, rx = (checks.as_complex(f"Each beam of algorithm {label!r}", side) for side in found)
    if [tx.shape, rx.shape] != shapes:
        raise ValueError(
            f"Algorithm {label!r} returned tx of shape {tx.shape} and rx of shape {rx.shape}, but "
            f"they must be {shapes[0]} and {shapes[1]}: draws, users, antennas, streams."
        )
    return Beams._unchecked(tx, rx), host.namespace(converged).broadcast_to(converged, len(tx))
