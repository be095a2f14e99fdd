"""The table of algorithms, which `design_beams`, sweeps and the commands all read."""

from collections.abc import Callable
from typing import NamedTuple

from jaxoutage._design.baselines import alignment, duality, max_sinr, precoders, wmmse
from jaxoutage._design.searches import alternating, joint
from jaxoutage._design.settings import Search
from jaxoutage._model.layout import Layout


def _any_layout(layout: Layout) -> None:
    pass


class Algorithm(NamedTuple):
    """One way to choose beams.

    `options` are the optional arguments of `design_beams` that it uses. It refuses the others, so
    that none is silently ignored. With "power" but not "power_control", it splits each budget
    equally among the streams. With "rate", it uses the targets of a least-power comparison.
    """

    search: Search
    options: tuple[str, ...]
    rounds: int = 1
    # Sweeps and commands do not pass `rounds` to a baseline, because one of its iterations does far
    # less work than a round of a search.
    is_baseline: bool = True
    require_layout: Callable[[Layout], None] = _any_layout
    # For `dispatch`: how many evaluations of the outage a draw costs, and the time to compile.
    cost_in_outages: float = 0
    compile_seconds: float = 2


_ITERATIVE = ("init", "rounds", "power")
_CLIMBING = (*_ITERATIVE, "optimizer", "tolerance")
_JOINT = (*_CLIMBING, "power_control", "objective", "weights", "starts")

ALGORITHMS = {
    "joint": Algorithm(
        joint.search,
        _JOINT,
        joint.ROUNDS,
        is_baseline=False,
        cost_in_outages=200,
        compile_seconds=17,
    ),
    "alternating": Algorithm(
        alternating.search,
        _CLIMBING,
        alternating.ROUNDS,
        is_baseline=False,
        cost_in_outages=800,
        compile_seconds=14,
    ),
    "robust_max_sinr": Algorithm(
        max_sinr.robust, _ITERATIVE, max_sinr.ITERATIONS, cost_in_outages=20
    ),
    "wmmse": Algorithm(
        wmmse.search, (*_ITERATIVE, "power_control"), wmmse.ITERATIONS, cost_in_outages=80
    ),
    "max_sinr": Algorithm(max_sinr.plain, _ITERATIVE, max_sinr.ITERATIONS, cost_in_outages=20),
    "interference_alignment": Algorithm(
        alignment.search,
        _ITERATIVE,
        alignment.ITERATIONS,
        require_layout=alignment.require_layout,
        cost_in_outages=100,
    ),
    "duality": Algorithm(
        duality.search, ("rate", "rounds", "power"), duality.ITERATIONS, cost_in_outages=20
    ),
    "svd": Algorithm(precoders.singular, ("power",), cost_in_outages=2),
    "maximum_ratio": Algorithm(precoders.maximum_ratio, ("power",), cost_in_outages=2),
    "zero_forcing": Algorithm(
        precoders.zero_forcing,
        ("power",),
        require_layout=precoders.require_room_for_nulls,
        cost_in_outages=3,
    ),
    "regularized_zero_forcing": Algorithm(precoders.regularized, ("power",), cost_in_outages=3),
}
