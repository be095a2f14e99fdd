"""The table of algorithms, which `design_beams`, sweeps and the commands all read."""

from collections.abc import Callable
from typing import NamedTuple

from jaxoutage._design.baselines import alignment, max_sinr, precoders, wmmse
from jaxoutage._design.problem import Search
from jaxoutage._design.searches import alternating, joint
from jaxoutage._model.layout import Layout


def _any_layout(layout: Layout) -> None:
    pass


class Algorithm(NamedTuple):
    """One way to choose beams.

    `options` are the optional arguments of `design_beams` that it uses. It refuses the others, so
    that none is silently ignored. With "power" but not "power_control", it splits each budget
    equally among the streams.
    """

    search: Search
    options: tuple[str, ...]
    rounds: int = 1
    # A sweep's or a command's `rounds` does not reach a baseline, whose iterations are far shorter.
    is_baseline: bool = True
    require_layout: Callable[[Layout], None] = _any_layout
    # For `dispatch`: how many tails of every stream a draw is worth, and seconds to compile.
    tails: float = 0
    compile_seconds: float = 2


_ITERATIVE = ("init", "rounds", "power")
_CLIMBING = (*_ITERATIVE, "optimizer", "tolerance")
_JOINT = (*_CLIMBING, "power_control", "objective", "weights", "starts")

ALGORITHMS = {
    "joint": Algorithm(
        joint.search, _JOINT, joint.ROUNDS, is_baseline=False, tails=200, compile_seconds=15
    ),
    "alternating": Algorithm(
        alternating.search,
        _CLIMBING,
        alternating.ROUNDS,
        is_baseline=False,
        tails=800,
        compile_seconds=12,
    ),
    "robust_max_sinr": Algorithm(max_sinr.robust, _ITERATIVE, max_sinr.ITERATIONS, tails=20),
    "wmmse": Algorithm(wmmse.search, (*_ITERATIVE, "power_control"), wmmse.ITERATIONS, tails=80),
    "max_sinr": Algorithm(max_sinr.plain, _ITERATIVE, max_sinr.ITERATIONS, tails=20),
    "interference_alignment": Algorithm(
        alignment.search,
        _ITERATIVE,
        alignment.ITERATIONS,
        require_layout=alignment.require_layout,
        tails=100,
    ),
    "svd": Algorithm(precoders.singular, ("power",), tails=2),
    "maximum_ratio": Algorithm(precoders.maximum_ratio, ("power",), tails=2),
    "zero_forcing": Algorithm(
        precoders.zero_forcing, ("power",), require_layout=precoders.require_room_for_nulls, tails=3
    ),
    "regularized_zero_forcing": Algorithm(precoders.regularized, ("power",), tails=3),
}
