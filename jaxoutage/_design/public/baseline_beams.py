"""The public functions that give a baseline's beams, with no outage target and no rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._design.algorithms import ALGORITHMS, Algorithm
from jaxoutage._design.baselines import alignment, precoders
from jaxoutage._design.objectives import OBJECTIVES
from jaxoutage._design.public import solve
from jaxoutage._design.settings import Settings
from jaxoutage._model import fields, pipeline
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel, require_channel
from jaxoutage._model.draws import with_noise
from jaxoutage._numerics import checks


def svd_beams(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """The leading singular vectors of each serving link's estimate, which ignore interference.

    Under the true signal, every baseline takes a link with a zero estimate to lie along the
    leading eigenvectors of its correlations.

    Args:
        channel: with batch axes `...`.
        streams: d, or each user's own number. A stream that a user lacks is a zero column.
        power: each transmitter's budget, broadcast to [..., L], which its streams share equally.
            None gives every beam unit norm.
        progress: show a bar if the call takes more than two seconds.

    Returns:
        Beams, [..., K, Nt, d] and [..., K, Nr, d].
    """
    return _beams(ALGORITHMS["svd"], channel, streams, power, progress)


def maximum_ratio(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """Maximum-ratio transmission: v ∝ Ĥᴴ u, which for one receive antenna is `estimate.conj()`.

    Users with several antennas receive along their leading singular vectors, so up to phases
    these are the `svd_beams`. The arguments and shapes are as there.
    """
    return _beams(ALGORITHMS["maximum_ratio"], channel, streams, power, progress)


def zero_forcing(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    regularization: ArrayLike = 0.0,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """Zero forcing on the estimates: the columns of Gᴴ (G Gᴴ + regularization · I)⁻¹, normalised.

    G has a row uᴴ Ĥ for each stream, with the receive beams of `maximum_ratio`. It covers all
    users, unless a base station has too few antennas for that: then it covers its own cell.
    Without regularisation, a transmitter with fewer antennas than rows is refused.

    `regularization` is a power in the units of `noise_var`, and broadcasts to [..., K]. The usual
    choice is the noise over the power of one stream. The rest is as in `svd_beams`.
    """
    require_channel(channel)
    loading = checks.as_real("regularization", regularization)
    fields.require_last_axis("regularization", loading, channel.users, "user")
    checks.require_nonnegative("regularization", loading)
    checks.common_batch(channel=channel.batch_shape, regularization=loading.shape[:-1])
    algorithm = ALGORITHMS["regularized_zero_forcing"]._replace(search=precoders.loaded_with_noise)
    if not checks.is_traced(loading) and not np.all(np.asarray(loading)):
        precoders.require_room_for_nulls(solve.checked_layout(channel, streams, None))
    # The regularisation is passed as the channel's noise, which zero forcing does not otherwise
    # use. It is then rescaled together with the channel.
    return _beams(algorithm, with_noise(channel, loading), streams, power, progress)


def duality_beams(
    channel: Channel,
    rate: ArrayLike | None = None,
    streams: int | Sequence[int] = 1,
    *,
    iterations: int = ALGORITHMS["duality"].rounds,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """The directions of uplink–downlink duality: v_k ∝ (I + Σ_j λ_j E[h_jᴴ h_j])⁻¹ ĥ_kᴴ.

    λ is the least power with which the dual uplink reaches each stream's `rate`, if the errors
    count as interference of their mean power. For a known channel these are the directions of
    least power. With errors, `allocate_power` on them comes close in large cells.

    `rate` is in bit/s/Hz: one value, or [..., K, d] with either axis full or 1. With None, λ gives
    all streams the same SINR at the total power that is sent. Users with several antennas receive
    as in `maximum_ratio`. λ is updated at most `iterations` times. The rest is as in `svd_beams`.
    """
    return _beams(ALGORITHMS["duality"], channel, streams, power, progress, iterations, rate=rate)


def max_sinr(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    iterations: int = ALGORITHMS["max_sinr"].rounds,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """Max-SINR beams (Gomadam, Cadambe and Jafar), which treat the estimates as exact.

    Transmitters, over the reciprocal links, and then receivers take the beams of highest SINR,
    `iterations` times, from `init` or else from `svd_beams`. The rest is as in `svd_beams`.
    """
    return _beams(ALGORITHMS["max_sinr"], channel, streams, power, progress, iterations, init=init)


def robust_max_sinr(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    iterations: int = ALGORITHMS["robust_max_sinr"].rounds,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """`max_sinr` with the errors' mean covariance, correlation included, added to the noise."""
    algorithm = ALGORITHMS["robust_max_sinr"]
    return _beams(algorithm, channel, streams, power, progress, iterations, init=init)


def wmmse(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    iterations: int = ALGORITHMS["wmmse"].rounds,
    power_control: bool = False,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """WMMSE beams (Shi, Razaviyayn, Luo and He), with the MSE averaged over the channel's errors.

    Each iteration raises Σ log₂(1 + signal / mean disturbance). Beams have unit norm, unless
    `power_control` and `power` allow otherwise, as in `design_beams`. The rest is as in `max_sinr`.
    """
    algorithm = ALGORITHMS["wmmse"]
    return _beams(algorithm, channel, streams, power, progress, iterations, power_control, init)


def interference_alignment(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    key: Array | None = None,
    iterations: int = ALGORITHMS["interference_alignment"].rounds,
    diagonalize: bool = True,
    power: ArrayLike | None = None,
    progress: bool = True,
) -> Beams:
    """Iterative interference alignment (Gomadam, Cadambe and Jafar) on the estimates.

    Each end in turn takes the subspace with the least interference, until the leakage stops
    falling or `iterations` run out. `leakage` tells whether the result is aligned. The start is
    `init`, or else random beams from `key`. With `diagonalize`, each user's beams are then turned
    within their span so that its own streams do not mix. The rest is as in `svd_beams`.

    A transmitter may serve only one user. The stopping rule rules out reverse-mode derivatives.
    """
    algorithm = ALGORITHMS["interference_alignment"]
    if not diagonalize:
        algorithm = algorithm._replace(search=alignment.subspaces)
    return _beams(algorithm, channel, streams, power, progress, iterations, init=init, key=key)


def _beams(
    algorithm: Algorithm,
    channel: Channel,
    streams: int | Sequence[int],
    power: Any,
    progress: bool,
    iterations: int = 1,
    power_control: bool = False,
    init: Beams | None = None,
    key: Array | None = None,
    rate: ArrayLike | None = None,
) -> Beams:
    layout = solve.checked_layout(channel, streams, init)
    arguments = {"budget": solve.checked_budget(algorithm, layout, power_control, power)}
    if rate is not None:
        arguments["rate"] = pipeline.per_stream("rate", rate, channel.users, max(layout.streams))
    settings = Settings(OBJECTIVES["sum"], checks.as_count("iterations", iterations))
    return solve.run(algorithm, settings, channel, layout, arguments, init, key, None, progress)
