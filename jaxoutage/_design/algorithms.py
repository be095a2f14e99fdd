"""The table of algorithms, which `design_beams`, sweeps and the commands all read."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxoutage._design.baselines import alignment, duality, max_sinr, precoders, wmmse
from jaxoutage._design.searches import alternating, joint
from jaxoutage._design.settings import Search
from jaxoutage._model.layout import Layout


class Algorithm(NamedTuple):
    """One way to choose beams.

    `options` are the optional arguments of `design_beams` that it uses. It refuses the others, so
    that none is silently ignored. With "power" but not "power_control", it splits each budget
    equally among the streams. With "rate", it uses the targets of a least-power comparison.
    """

    search: Search
    options: tuple[str, ...]
    rounds: int = 1
    cost_in_outages: float = 3  # how many evaluations of the outage a draw costs, for `dispatch`
    require_layout: Callable[[Layout], None] = lambda _: None
    compile_seconds: float = 2
    # A baseline leaves the scoring of its beams to `solve.score`. Sweeps and commands do not pass
    # it `rounds`, because one of its iterations does far less work than a round of a search.
    is_baseline: bool = True


_ITERATIVE = ("init", "rounds", "power")
_CLIMBING = (*_ITERATIVE, "optimizer", "tolerance")
_JOINT = (*_CLIMBING, "power_control", "objective", "weights", "starts")
_search = partial(Algorithm, is_baseline=False, compile_seconds=16)

ALGORITHMS = {
    "joint": _search(joint.search, _JOINT, joint.ROUNDS, 200),
    "alternating": _search(alternating.search, _CLIMBING, alternating.ROUNDS, 800),
    "robust_max_sinr": Algorithm(max_sinr.robust, _ITERATIVE, max_sinr.ITERATIONS, 20),
    "wmmse": Algorithm(wmmse.search, (*_ITERATIVE, "power_control"), wmmse.ITERATIONS, 80),
    "max_sinr": Algorithm(max_sinr.plain, _ITERATIVE, max_sinr.ITERATIONS, 20),
    "interference_alignment": Algorithm(
        alignment.search, _ITERATIVE, alignment.ITERATIONS, 100, alignment.require_layout
    ),
    "duality": Algorithm(duality.search, ("rate", "rounds", "power"), duality.ITERATIONS, 20),
    "svd": Algorithm(precoders.singular, ("power",)),
    "maximum_ratio": Algorithm(precoders.maximum_ratio, ("power",)),
    "zero_forcing": Algorithm(
        precoders.zero_forcing, ("power",), require_layout=precoders.require_room_for_nulls
    ),
    "regularized_zero_forcing": Algorithm(precoders.regularized, ("power",)),
}
