"""The algorithms of a comparison, ours and the user's, and which options reach each."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._design.public.least_power import minimize_power
from jaxoutage._design.public.rate_and_outage import design_beams
from jaxoutage._numerics import checks
from jaxoutage._sweep.planning.grid import require_distinct
from jaxoutage._sweep.planning.options import Options, Targets

Algorithm = str | Callable[..., Any]
Algorithms = Algorithm | Sequence[Algorithm] | Mapping[str, Algorithm]

# What a user's function gets if its signature names it.
OFFERED = frozenset({"rate", "streams", "power_control", "power", "weights", "key"})

_FOR_ALL = frozenset({"streams", "method", "terms", "key"})
_FOR_MOST_RATE = frozenset({"power_control", "power", "objective", "weights"})
_FOR_LEAST_POWER = _FOR_ALL | {"rate", "power", "starts", "rounds"}


class Competitor(NamedTuple):
    """One algorithm under its label, with the names of the arguments that it gets."""

    label: str
    algorithm: Algorithm
    takes: frozenset[str]

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.algorithm, str)


def checked_competitors(algorithms: Algorithms, least_power: bool) -> tuple[Competitor, ...]:
    """From a name or a function, a list of those, or a dict of them by label."""
    if isinstance(algorithms, Mapping):
        labelled = list(algorithms.items())
    else:
        is_list = isinstance(algorithms, Iterable) and not isinstance(algorithms, str)
        listed: Any = algorithms if is_list else [algorithms]
        labelled = [(_own_name(algorithm), algorithm) for algorithm in listed]
    competitors = []
    for label, algorithm in labelled:
        if callable(algorithm):
            takes = _taken_by_function(label, algorithm, least_power)
        else:
            checks.require_choice("algorithm", algorithm, tuple(ALGORITHMS))
            algorithm, takes = str(algorithm), _taken_by_name(algorithm, least_power)
        if not isinstance(label, str) or not label or not label.isprintable():
            raise ValueError(f'Label each algorithm with text, as in {{"mine": f}}, not {label!r}.')
        competitors.append(Competitor(str(label), algorithm, takes))
    require_distinct("algorithms", tuple(competitor.label for competitor in competitors))
    return tuple(competitors)


def require_all_used(
    competitors: Sequence[Competitor], options: Options, least_power: bool, weights: Any, power: Any
) -> None:
    """Refuse an option that would reach none of the algorithms."""
    given = [*options.changed(), *["weights"] * (weights is not None)]
    ours = [c for c in competitors if c.is_built_in or _unwrapped(c.algorithm)[0] is design_beams]
    for name in given:
        if least_power and name in _FOR_MOST_RATE:
            raise ValueError(f"{name} does not apply when the goal is least power. Leave it out.")
        # The sweep itself uses the method, and any function may choose its powers.
        is_used = name in _FOR_ALL or (name == "power_control" and len(ours) < len(competitors))
        if not is_used and not any(name in competitor.takes for competitor in competitors):
            takers = [other for other in ALGORITHMS if name in _taken_by_name(other, least_power)]
            raise ValueError(
                f"{name} applies only to {' and '.join(takers)}, not to "
                f"{' or '.join(competitor.label for competitor in competitors)}. Leave it out, or "
                "choose another algorithm."
            )
    could_control = [c.label for c in ours if "power_control" in c.takes]
    if power is not None and could_control and not options.power_control:
        raise ValueError(
            f"power is a budget for the power control of {could_control[0]}: also pass "
            "power_control=True (--power-control)."
        )


def arguments_for(competitor: Competitor, options: Options, targets: Targets) -> dict[str, Any]:
    """The keyword arguments that it takes."""
    offered = options._asdict() | targets._asdict()
    offered["key"] = jax.random.wrap_key_data(targets.key_data)
    if len(set(options.streams)) == 1:
        offered["streams"] = options.streams[0]
    return {name: value for name, value in offered.items() if name in competitor.takes}


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Those that are still free, after the channel's."""
    try:
        found = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # it is written in C
        return {"args": inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)}
    bound = _unwrapped(function)[1]
    return {
        parameter.name: parameter
        for position, parameter in enumerate(found)
        if parameter.name not in bound and (position or parameter.kind == parameter.VAR_POSITIONAL)
    }


def _taken_by_name(name: str, least_power: bool) -> frozenset[str]:
    if least_power and name == "joint":
        return _FOR_LEAST_POWER
    return _taken_by_design_beams(name, least_power)


def _taken_by_design_beams(name: str, least_power: bool) -> frozenset[str]:
    taken = _FOR_ALL | frozenset(ALGORITHMS[name].options)
    if ALGORITHMS[name].is_baseline:
        taken -= {"rounds"}  # a limit that suits a design would stop a baseline far too soon
    return taken - _FOR_MOST_RATE if least_power else taken


def _taken_by_function(label: Any, function: Any, least_power: bool) -> frozenset[str]:
    inner, bound = _unwrapped(function)
    free = parameters(function)
    if not least_power and "rate" in free and free["rate"].default is inspect.Parameter.empty:
        raise ValueError(f"Algorithm {label!r} takes a rate, so give target_rate (--rate).")
    if inner is design_beams:
        name = bound.get("algorithm", "joint")
        checks.require_choice("algorithm", name, tuple(ALGORITHMS))
        taken = _taken_by_design_beams(name, least_power)
    else:
        taken = _FOR_LEAST_POWER if inner is minimize_power else OFFERED
    return (taken if least_power else taken - {"rate"}).intersection(free)


def _unwrapped(function: Any) -> tuple[Any, dict[str, Any]]:
    """The function inside any `functools.partial`, and the keywords bound on the way to it."""
    bound: dict[str, Any] = {}
    while isinstance(inner := inspect.unwrap(function), functools.partial):
        function, bound = inner.func, inner.keywords | bound
    return function, bound


def _own_name(algorithm: Any) -> Any:
    if not callable(algorithm):
        return algorithm
    inner = _unwrapped(algorithm)[0]
    return getattr(inner, "__name__", type(inner).__name__)
