"""The public designs for the least power."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._design.objectives.total_power import LeastPower
from jaxoutage._design.public import solve
from jaxoutage._design.result import Design
from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel, require_channel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import checks
from jaxoutage.quadform._core import Method

_SEARCH = ALGORITHMS["joint"]._replace(cost_in_outages=400, compile_seconds=22)


def minimize_power(
    channel: Channel,
    rate: ArrayLike,
    eps: ArrayLike,
    *,
    streams: int | Sequence[int] = 1,
    power: ArrayLike | None = None,
    init: Beams | None = None,
    key: Array | None = None,
    method: str = "auto",
    terms: int = 40,
    starts: int | None = None,
    rounds: int | None = None,
    progress: bool = True,
) -> Design:
    """Beams of least total power with which each stream's outage at `rate` is at most `eps`.

        minimise Σ_k ‖w_k‖²,  subject to  Pr{log₂(1 + SINR_k) < rate_k} ≤ eps_k  for every stream k,

    and to each transmitter's cap. The outage is exact, not a bound. Every draw of a batch is
    designed on its own. The problem is not convex, so a draw for which nothing is found is not
    proven impossible.

    Args:
        channel: the estimates and their error statistics, with batch axes `...`. The noise must
            be positive.
        rate: in bit/s/Hz; one value, or [..., K, d] with either axis full or 1. A target SINR γ
            is the rate log₂(1 + γ). A stream of rate 0 gets no power.
        eps: the outage target in (0, 1), shaped like `rate`.
        streams: d, or each user's own number.
        power: the most that each transmitter may send, which broadcasts to [..., L]. None or
            infinity is no cap.
        init: starting beams, of which only the directions count. The result is no worse.
        key: for the random starts, which all draws share. None is a fixed key.
        method: "auto", "series" or "contour", as in `quadform.sf`.
        terms: how many terms of the series are summed at each pole.
        starts: how many starting points are tried. By default that is 6, but a large cell with good
            estimates has in effect one optimum, and uses no random starts.
        rounds: the most rounds, 30 by default.
        progress: show a bar if the call takes more than two seconds.

    Returns:
        A `Design`, whose `history` is the total power. Power is the squared norm of the transmit
        beams, in the unit of `noise_var` over that of the channel's gain. Where it is not
        `feasible`, `power` and `total_power` are infinite, the beams are the nearest miss, scaled
        into the caps, and `outage` is what they really give.

        The first derivative of `total_power`, in the channel, `rate` and `eps`, is that of the
        optimum. It is NaN for a draw that has not converged, or in which one of several
        transmitters is at its cap. Higher derivatives are NaN, and so are those of `power` if there
        are several transmitters.
    """
    layout = solve.checked_layout(channel, streams, init)
    goal = LeastPower(Method.checked(method, terms))
    settings = solve.checked_settings(goal, _SEARCH, starts, rounds)
    arguments = _targets(channel, layout, rate, eps, power)
    return solve.run(_SEARCH, settings, channel, layout, arguments, init, key, None, progress)


def allocate_power(
    channel: Channel,
    beams: Beams,
    rate: ArrayLike,
    eps: ArrayLike,
    *,
    power: ArrayLike | None = None,
    method: str = "auto",
    terms: int = 40,
    progress: bool = True,
) -> Design:
    """The least power with which beams of these directions meet `eps` at `rate`.

    It makes fixed beams, such as `zero_forcing`'s, comparable with `minimize_power`, whose
    arguments and result it shares. The lengths of `beams` do not matter. A stream whose transmit
    and receive beams are both zero does not exist, and has rate 0.

    First derivatives of a feasible draw are exact, in `beams` too.
    """
    require_channel(channel)
    require_match(channel, beams)
    layout = Layout.of(channel, (beams.tx.shape[-1],) * channel.users)
    goal = LeastPower(Method.checked(method, terms), directions_given=True)
    arguments = _targets(channel, layout, rate, eps, power)
    return solve.score(goal, channel, layout, beams, arguments, progress)


def require_noise(noise_var: Any) -> None:
    rule = "positive for a least power to exist: with no noise, any power that works can be halved"
    checks.require("noise_var", noise_var, lambda noise: noise != 0, rule)


def _targets(
    channel: Channel, layout: Layout, rate: ArrayLike, eps: ArrayLike, power: ArrayLike | None
) -> dict[str, Any]:
    require_noise(channel.noise_var)
    shape, transmitters = (channel.users, max(layout.streams)), len(layout.tx_antennas)
    return {
        "rate": pipeline.per_stream("rate", rate, *shape),
        "eps": pipeline.per_stream("eps", eps, *shape),
        "cap": None if power is None else pipeline.per_transmitter("cap", power, transmitters),
    }
