"""Calling a user's function, and the checks that keep its comparison fair."""

import inspect
import traceback
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from jaxoutage._design.result import Design
from jaxoutage._model import padding
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks, host
from jaxoutage._sweep.planning.competitors import OFFERED, Competitor, arguments_for, parameters
from jaxoutage._sweep.planning.fingerprints import fingerprint
from jaxoutage._sweep.planning.options import Options, Targets
from jaxoutage._sweep.running import designs

_NOTE = "This was raised by the algorithm"
# A trace unrolls a Python loop over the draws, which then takes far longer to compile than to run.
_MOST_TRACED_STEPS = 3000

# Beams [n, ...], and whether the function says that each draw converged.
Proposal = tuple[Beams, Any]


def propose(
    competitor: Competitor, channel: Channel, options: Options, targets: Targets
) -> Proposal:
    """What the function makes of a channel with one batch axis."""
    try:
        found = _call(competitor, channel, options, targets)
    except Exception as error:
        if not _is_refusal_of_nan(error):
            error.add_note(f"{_NOTE} {competitor.label!r}.")
            raise
        if len(channel) > 1:  # only one draw at a time tells which of them failed
            draws = (channel[n : n + 1] for n in range(len(channel)))
            parts = [propose(competitor, draw, options, targets) for draw in draws]
            return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
        found = tuple(np.full(shape, np.nan) for shape in _shapes(channel, options))
    return _checked(competitor.label, found, _shapes(channel, options))


def propose_traced(
    channel: Channel, targets: Targets, competitor: Competitor, options: Options
) -> Proposal:
    """`propose` under a trace. It raises unless compiling the function is right and worthwhile."""

    def traced() -> Any:
        fresh = jax.jit(lambda channel, targets: propose(competitor, channel, options, targets))
        return fresh, fresh.trace(channel, targets).jaxpr

    jitted, first = traced()
    # Compiling would repeat in every chunk what came from Python: NumPy's random numbers, say, or
    # the beams of an `except` that caught JAX's refusal to trace.
    if (
        len(first.eqns) > _MOST_TRACED_STEPS
        or not _uses_channel(first.jaxpr, len(jax.tree.leaves(channel)))
        or _constants(first) != _constants(traced()[1])
    ):
        raise TypeError(f"{competitor.label} is better run from Python.")
    return jitted(channel, targets)


def blank(channel: Channel, options: Options) -> Proposal:
    """Silent beams for every draw, in NumPy arrays."""
    sides = (np.zeros(shape, channel.estimate.dtype) for shape in _shapes(channel, options))
    return Beams._unchecked(*sides), np.zeros(len(channel), bool)


def require_fair(
    label: str, stream_power: Any, channel: Channel, options: Options, targets: Targets, first: int
) -> None:
    """Refuse more streams or power than the others may use. Draws are numbered from `first`."""
    spent = np.asarray(stream_power)
    spent = np.where(np.isfinite(spent).all((1, 2), keepdims=True), spent, 0)
    for draw, user, _ in np.argwhere((spent > 0) & ~padding.mask(options.streams))[:1]:
        raise ValueError(
            f"Algorithm {label!r} sends user {user} more than its {options.streams[user]} streams "
            f"in draw {first + draw}. Leave its other columns zero, or raise streams."
        )
    if targets.rate is not None:
        return  # a cap that is broken makes the draw infeasible
    used = designs.by_transmitter(channel, spent)
    budget = designs.default_budget(channel, options) if targets.power is None else targets.power
    for draw, sender in np.argwhere(used > budget * (1 + designs.SLACK))[:1]:
        raise ValueError(
            f"Algorithm {label!r} gives transmitter {sender} the power {used[draw, sender]:.6g} in "
            f"draw {first + draw}, above its budget of {budget[sender]:.6g}. Scale its beams down, "
            "or raise the budget of all algorithms with power."
        )


def is_from_function(error: BaseException) -> bool:
    return any(note.startswith(_NOTE) for note in getattr(error, "__notes__", ()))


def _call(competitor: Competitor, channel: Channel, options: Options, targets: Targets) -> Any:
    function: Any = competitor.algorithm
    free = parameters(function)
    if targets.rate is not None and "rate" not in competitor.takes:
        targets = targets._replace(power=None)  # caps are no budget, and only directions count
    targets = jax.tree.map(jnp.asarray, targets)
    keywords = {
        name: value
        for name, value in arguments_for(competitor, options, targets).items()
        if value is not None or free[name].default is inspect.Parameter.empty
    }
    # eps goes by its name, or else second, unless an option is there, as in `max_sinr`.
    second = next(iter(free.values()), None)
    if "eps" in free and free["eps"].kind != inspect.Parameter.POSITIONAL_ONLY:
        return function(channel, eps=targets.eps, **keywords)
    if second is None or second.name in OFFERED or second.kind >= second.KEYWORD_ONLY:
        return function(channel, **keywords)
    return function(channel, targets.eps, **keywords)


def _uses_channel(jaxpr: Any, leaves: int) -> bool:
    """Whether the first result depends on the first `leaves` arguments."""
    reached = set(map(id, jaxpr.invars[:leaves]))
    for step in jaxpr.eqns:
        if not reached.isdisjoint(map(id, step.invars)):
            reached.update(map(id, step.outvars))
    return id(jaxpr.outvars[0]) in reached


def _constants(closed: Any) -> str:
    """A digest of the numbers that a trace has fixed."""
    operands = (operand for step in closed.eqns for operand in step.invars)
    literals = [x.val for x in operands if isinstance(x, jax.extend.core.Literal)]
    return fingerprint(tuple(map(_as_array, [*closed.consts, *literals])))["code"]


def _as_array(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def _is_refusal_of_nan(error: Exception) -> bool:
    """Whether the function put NaN into `Beams`, whose constructor takes only finite numbers."""
    callers = (frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__))
    return Beams.__init__.__code__ in callers and "must be finite" in str(error)


def _shapes(channel: Channel, options: Options) -> list[checks.Shape]:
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
