"""The algorithms of a comparison, built in or the user's own, and the arguments that each gets."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._design.public.baseline_beams import duality_beams
from jaxoutage._design.public.least_power import minimize_power
from jaxoutage._design.public.rate_and_outage import design_beams
from jaxoutage._numerics import checks
from jaxoutage._sweep.calling import free_parameters, labelled, unwrapped
from jaxoutage._sweep.channels.options import Options, Targets

NameOrFunction = str | Callable[..., Any]
Algorithms = NameOrFunction | Sequence[NameOrFunction] | Mapping[str, NameOrFunction]

# A user's function gets each of these arguments if its signature names it.
OFFERED = frozenset({"rate", "streams", "power_control", "power", "weights", "key"})

_FOR_ALL = frozenset({"streams", "method", "terms", "key"})
_FOR_MOST_RATE = frozenset({"power_control", "power", "objective", "weights"})
_FOR_LEAST_POWER = _FOR_ALL | {"rate", "power", "starts", "rounds"}


class Competitor(NamedTuple):
    """One algorithm, its label in the results, and the names of the arguments that it gets."""

    label: str
    algorithm: NameOrFunction
    takes: frozenset[str]

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.algorithm, str)

    @property
    def is_ours(self) -> bool:
        """Whether it is built in, or is one of our designs with some arguments bound."""
        return self.is_built_in or unwrapped(self.algorithm)[0] in (design_beams, minimize_power)

    @property
    def chooses_powers(self) -> bool:
        """Whether it sets its own powers for a target rate. Duality beams are only directions."""
        is_duality = unwrapped(self.algorithm)[0] in ("duality", duality_beams)
        return "rate" in self.takes and not is_duality


def checked_competitors(algorithms: Any, least_power: bool) -> tuple[Competitor, ...]:
    """The competitors for a name or a function, a list of those, or a dict of them by label."""
    competitors = []
    for label, algorithm in labelled("algorithms", algorithms).items():
        if callable(algorithm):
            takes = _taken_by_function(label, algorithm, least_power)
        else:
            takes, algorithm = _taken_by_name(algorithm, least_power), str(algorithm)
        competitors.append(Competitor(label, algorithm, takes))
    return tuple(competitors)


def require_all_used(
    competitors: Sequence[Competitor], options: Options, least_power: bool, weights: Any, power: Any
) -> None:
    """Refuse an option that would reach none of the algorithms, and so be silently ignored."""
    used = _FOR_ALL.union(*(competitor.takes for competitor in competitors))
    if not all(competitor.is_ours for competitor in competitors):
        used |= {"power_control"}  # any function may choose its own powers
    for name in [*options.changed(), *["weights"] * (weights is not None)]:
        if least_power and name in _FOR_MOST_RATE:
            raise ValueError(f"{name} does not apply when the goal is least power. Leave it out.")
        if name not in used:
            takers = [other for other in ALGORITHMS if name in _taken_by_name(other, least_power)]
            raise ValueError(
                f"{name} applies only to {' and '.join(takers)}, not to "
                f"{' or '.join(competitor.label for competitor in competitors)}. Leave it out, or "
                "choose another algorithm."
            )
    could_control = [c.label for c in competitors if c.is_ours and "power_control" in c.takes]
    if power is not None and could_control and not options.power_control:
        raise ValueError(
            f"power is a budget for the power control of {could_control[0]}: also pass "
            "power_control=True (--power-control)."
        )


def arguments_for(competitor: Competitor, options: Options, targets: Targets) -> dict[str, Any]:
    """The keyword arguments with which to call the competitor, apart from `eps`."""
    # With seed 0, a built-in algorithm gets None, which means the same key and compiles nothing.
    is_default = competitor.is_built_in and not checks.is_traced(targets.seed) and not targets.seed
    key = None if is_default else jax.random.key(targets.seed)
    offered = options._asdict() | targets._asdict() | {"key": key}
    if len(set(options.streams)) == 1:
        offered["streams"] = options.streams[0]
    return {name: value for name, value in offered.items() if name in competitor.takes}


def _taken_by_name(name: str, least_power: bool) -> frozenset[str]:
    taken = _taken_by_design_beams(name, least_power)
    return _FOR_LEAST_POWER if least_power and name == "joint" else taken


def _taken_by_design_beams(name: str, least_power: bool) -> frozenset[str]:
    checks.require_choice("algorithm", name, tuple(ALGORITHMS))
    taken = _FOR_ALL.union(ALGORITHMS[name].options)
    if ALGORITHMS[name].is_baseline:
        taken -= {"rounds"}  # a limit that suits a design would stop a baseline far too soon
    return taken - (_FOR_MOST_RATE if least_power else {"rate"})


def _taken_by_function(label: Any, function: Any, least_power: bool) -> frozenset[str]:
    (inner, bound), free = unwrapped(function), free_parameters(function)
    if not least_power and "rate" in free and free["rate"].default is inspect.Parameter.empty:
        raise ValueError(f"Algorithm {label!r} takes a rate, so give target_rate (--rate).")
    taken = _FOR_LEAST_POWER if inner is minimize_power else OFFERED
    if inner is design_beams:
        taken = _taken_by_design_beams(bound.get("algorithm", "joint"), least_power)
    return (taken if least_power else taken - {"rate"}).intersection(free)
