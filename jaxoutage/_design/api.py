"""The public design functions: their arguments and the choice of algorithm."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._design import alternating, arguments, classical, joint
from jaxoutage._design.descent import Optimizer, require_optimizer
from jaxoutage._design.problem import Settings
from jaxoutage._design.result import Design
from jaxoutage._design.solve import solve
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._outage.arguments import per_stream
from jaxoutage.quadform._tails import Method

ALGORITHMS = ("joint", "alternating", *classical.ITERATIONS)

_ROUNDS = {"joint": joint.ROUNDS, "alternating": alternating.ROUNDS, **classical.ITERATIONS}
# Which algorithms use each optional argument. The rest refuse it, so nothing is silently ignored.
_USED_BY = {
    "init": tuple(name for name in ALGORITHMS if name != "svd"),
    "rounds": tuple(name for name in ALGORITHMS if name != "svd"),
    "power_control": ("joint", "wmmse"),
    "objective": ("joint",),
    "weights": ("joint",),
    "starts": ("joint",),
    "optimizer": ("joint", "alternating"),
    "tolerance": ("joint", "alternating"),
}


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
) -> Design:
    """Beams that carry the most rate while each stream's outage is at most `eps`.

    Every draw of a batch is designed on its own, in one compiled call.

    Args:
        channel: the estimates and their error statistics, with batch axes `...`.
        eps: the outage target in (0, 1); one value, or [..., K, d] with either axis full or 1.
        streams: d, or each user's own number. A stream that a user lacks is a zero column.
        algorithm: "joint" climbs the objective over all beams at once, from several starts. It
            never ends below `init`, `max_sinr` or `robust_max_sinr`. "alternating" is Table I of
            Park, Sung, Kim and Poor, from `init` or else `max_sinr`. "robust_max_sinr", "wmmse",
            "max_sinr", "interference_alignment" and "svd" are the baselines, with exact rates.
        init: starting beams. They are scaled to unit norm, or down to the budget.
        key: for the random starts, which all draws share. None is a fixed key.
        method: "auto", "series" or "contour", as in `quadform.sf`.
        terms: how many terms of the series are summed at each pole.
        power_control: let each transmitter split its power unequally, or spend less. Without it,
            every transmit beam has unit norm.
        power: the budgets, which broadcast to [..., K]. None is each user's number of streams.
        objective: "sum" for the sum rate, or "max_min" for the least of the users' rates.
        weights: factors on the rates in the objective, shaped like `eps`.
        starts: how many starts race, 12 by default. More take longer and find more rate.
        optimizer: an optax optimizer in place of the default, L-BFGS.
        rounds: the most rounds: 30 for "joint", 100 for "alternating", and for a baseline its
            own number of iterations.
        tolerance: a draw stops when a round raises its objective by less than this share, 1e-5
            by default.

    Returns:
        A `Design`, with rates in bit/s/Hz.
    """
    checks.require_choice("algorithm", algorithm, ALGORITHMS)
    checks.require_choice("objective", objective, ("sum", "max_min"))
    search = {"starts": starts, "optimizer": optimizer, "rounds": rounds, "tolerance": tolerance}
    _refuse_unused(
        algorithm,
        init=init,
        power_control=power_control or None,
        objective=None if objective == "sum" else objective,
        weights=weights,
        **search,
    )
    layout = arguments.checked_layout(channel, streams, init)
    settings = _settings(layout, algorithm, objective, Method.checked(method, terms), search)
    budget = arguments.checked_budget(layout, power_control, power)
    shape = (channel.users, max(layout.streams))
    eps = per_stream("eps", eps, *shape)
    weights = per_stream("weights", 1 if weights is None else weights, *shape)
    checks.require("weights", weights, lambda w: w.any((-2, -1)), "positive for some stream")
    arguments.require_common_batch(channel, init, budget, eps=eps, weights=weights)
    key, tolerance = arguments.checked_key(key), _checked_tolerance(tolerance)
    return solve(channel, eps, weights, budget, init, key, tolerance, settings)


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
) -> Design:
    """Beams that make the worst outage least, with each stream sent at its `rate`.

    `rate` is in bit/s/Hz: one value, or [..., K, d] with either axis full or 1. The search and
    the other arguments are those of the joint `design_beams`, with `tolerance` applying to the log
    of the worst outage.

    Returns:
        A `Design` whose `rates` are those given and whose `history` is the worst outage.
    """
    search = {"starts": starts, "optimizer": optimizer, "rounds": rounds, "tolerance": tolerance}
    layout = arguments.checked_layout(channel, streams, init)
    settings = _settings(layout, "joint", "outage", Method.checked(method, terms), search)
    budget = arguments.checked_budget(layout, power_control, power)
    rate = per_stream("rate", rate, channel.users, max(layout.streams))
    arguments.require_common_batch(channel, init, budget, rate=rate)
    key, tolerance = arguments.checked_key(key), _checked_tolerance(tolerance)
    return solve(channel, rate, jnp.sign(rate), budget, init, key, tolerance, settings)


def _refuse_unused(algorithm: str, **given: Any) -> None:
    for name, value in given.items():
        if value is not None and algorithm not in _USED_BY[name]:
            raise ValueError(
                f"{name} does not apply to algorithm {algorithm!r}. Leave it out, or choose "
                f"{' or '.join(map(repr, _USED_BY[name]))}."
            )


def _settings(
    layout: Any, algorithm: str, objective: str, method: Method, search: dict[str, Any]
) -> Settings:
    require_optimizer(search["optimizer"])
    starts, rounds = (
        default if search[name] is None else checks.as_count(name, search[name])
        for name, default in (("starts", joint.STARTS), ("rounds", _ROUNDS[algorithm]))
    )
    return Settings(layout, algorithm, objective, method, starts, rounds, search["optimizer"])


def _checked_tolerance(tolerance: Any) -> Any:
    share = checks.as_real("tolerance", 1e-5 if tolerance is None else tolerance)
    if share.ndim:
        raise ValueError(f"tolerance has shape {share.shape}, but must be one number.")
    checks.require("tolerance", share, checks.is_nonnegative, "finite and not negative")
    return share
