"""The public designs for the most rate and for the least outage."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._design.objectives import OBJECTIVES
from jaxoutage._design.objectives.outage import WorstOutage
from jaxoutage._design.objectives.rates import SumRate
from jaxoutage._design.public import solve
from jaxoutage._design.result import Design
from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import checks
from jaxoutage._optimize.descent import Optimizer
from jaxoutage.quadform._core import Method


def design_beams(
    channel: Channel,
    eps: ArrayLike,
    *,
    streams: int | Sequence[int] = 1,
    algorithm: str = "joint",
    init: Beams | None = None,
    key: Array | None = None,
    method: str = "auto",
    terms: int = 40,
    power_control: bool = False,
    power: ArrayLike | None = None,
    objective: str = "sum",
    weights: ArrayLike | None = None,
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    rounds: int | None = None,
    tolerance: float | None = None,
    progress: bool = True,
) -> Design:
    """Beams that carry the most rate while each stream's outage is at most `eps`.

    Every draw of a batch is designed on its own.

    Args:
        channel: the estimates and their error statistics, with batch axes `...`.
        eps: the outage target in (0, 1); one value, or [..., K, d] with either axis full or 1.
        streams: d, or each user's own number. A stream that a user lacks is a zero column.
        algorithm: "joint" climbs the objective over all beams at once, from several starts. It
            never ends below `init`, `max_sinr` or `robust_max_sinr`. "alternating" is Table I of
            Park, Sung, Kim and Poor, from `init` or else `max_sinr`. "robust_max_sinr", "wmmse",
            "max_sinr", "interference_alignment", "duality", "svd", "maximum_ratio",
            "zero_forcing" and "regularized_zero_forcing" are the baselines, with exact rates.
        init: starting beams. They are scaled to unit norm, or down to the budget.
        key: for the random starts, which all draws share. None is a fixed key.
        method: "auto", "series" or "contour", as in `quadform.sf`.
        terms: how many terms of the series are summed at each pole.
        power_control: let each transmitter split its power unequally, or spend less. Without it,
            every transmit beam has unit norm.
        power: the transmitters' budgets, which broadcast to [..., L]. None is the number of streams
            that each sends. A baseline that has no power control splits its budget equally.
        objective: "sum" for the sum rate, or "max_min" for the least of the users' rates.
        weights: factors on the rates in the objective, shaped like `eps`.
        starts: how many starting points are tried. More take longer and find more rate. By default
            that is 12, but a large cell with good estimates has in effect one optimum, and uses no
            random starts.
        optimizer: an optax optimizer in place of the default, L-BFGS.
        rounds: the most rounds: 30 for "joint", 100 for "alternating", and for a baseline its
            own number of iterations.
        tolerance: a draw stops once it can expect to gain less than this share of its objective,
            1e-5 by default.
        progress: show a bar if the call takes more than two seconds.

    Returns:
        A `Design`, with rates in bit/s/Hz.
    """
    checks.require_choice("algorithm", algorithm, tuple(ALGORITHMS))
    checks.require_choice("objective", objective, tuple(OBJECTIVES))
    _refuse_unused(
        algorithm,
        init=init,
        power_control=power_control or None,
        power=power,
        objective=None if objective == "sum" else objective,
        weights=weights,
        starts=starts,
        optimizer=optimizer,
        rounds=rounds,
        tolerance=tolerance,
    )
    chosen, layout = ALGORITHMS[algorithm], solve.checked_layout(channel, streams, init)
    goal = dataclasses.replace(OBJECTIVES[objective], method=Method.checked(method, terms))
    settings = solve.checked_settings(goal, chosen, starts, rounds, optimizer)
    shape = (channel.users, max(layout.streams))
    arguments = {
        "budget": solve.checked_budget(chosen, layout, power_control, power),
        "eps": pipeline.per_stream("eps", eps, *shape),
        "weights": pipeline.per_stream("weights", 1 if weights is None else weights, *shape),
    }
    some = "positive for some stream"
    checks.require("weights", arguments["weights"], lambda w: w.any((-2, -1)), some)
    return solve.run(chosen, settings, channel, layout, arguments, init, key, tolerance, progress)


def minimize_outage(
    channel: Channel,
    rate: ArrayLike,
    *,
    streams: int | Sequence[int] = 1,
    init: Beams | None = None,
    key: Array | None = None,
    method: str = "auto",
    terms: int = 40,
    power_control: bool = False,
    power: ArrayLike | None = None,
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    rounds: int | None = None,
    tolerance: float | None = None,
    progress: bool = True,
) -> Design:
    """Beams that make the worst outage least, with each stream sent at its `rate`.

    `rate` is in bit/s/Hz: one value, or [..., K, d] with either axis full or 1. The search and
    the other arguments are those of the joint `design_beams`, with `tolerance` applying to the log
    of the worst outage.

    Returns:
        A `Design` whose `rates` are those given and whose `history` is the worst outage.
    """
    joint, layout = ALGORITHMS["joint"], solve.checked_layout(channel, streams, init)
    goal = WorstOutage(Method.checked(method, terms))
    settings = solve.checked_settings(goal, joint, starts, rounds, optimizer)
    arguments = {
        "budget": solve.checked_budget(joint, layout, power_control, power),
        "rate": pipeline.per_stream("rate", rate, channel.users, max(layout.streams)),
    }
    return solve.run(joint, settings, channel, layout, arguments, init, key, tolerance, progress)


def score_beams(channel: Channel, beams: Beams, eps: Any, rate: Any, method: Method) -> Design:
    """The ε-outage rates of somebody else's beams, or their outages at `rate` if that is given."""
    require_match(channel, beams)
    shape = (channel.users, beams.tx.shape[-1])
    given = {"eps": eps, "weights": 1} if rate is None else {"rate": rate}
    arguments = {name: pipeline.per_stream(name, value, *shape) for name, value in given.items()}
    goal = SumRate(method) if rate is None else WorstOutage(method)
    return solve.score(goal, channel, Layout.of(channel, shape[1:] * shape[0]), beams, arguments)


def _refuse_unused(algorithm: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None and name not in ALGORITHMS[algorithm].options:
            takers = (repr(other) for other, entry in ALGORITHMS.items() if name in entry.options)
            raise ValueError(
                f"{name} does not apply to algorithm {algorithm!r}. Leave it out, or choose "
                f"{' or '.join(takers)}."
            )
