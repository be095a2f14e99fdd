"""The baselines by name, and their public functions."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._design import arguments, baselines, power
from jaxoutage._design.layout import Layout
from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._numerics.lanes import map_blocks
from jaxoutage._outage.links import Links, Vectors

ITERATIONS = {
    "robust_max_sinr": baselines.ITERATIONS,
    "wmmse": 200,
    "max_sinr": baselines.ITERATIONS,
    "interference_alignment": 10_000,
    "svd": 1,
}


def svd_beams(channel: Channel, streams: int | Sequence[int] = 1) -> Beams:
    """The leading singular vectors of each desired link's estimate, which ignore interference.

    Args:
        channel: with batch axes `...`.
        streams: d, or each user's own number. A stream that a user lacks is a zero column.

    Returns:
        Unit-norm beams, [..., K, Nt, d] and [..., K, Nr, d].
    """
    return _checked_run("svd", channel, streams, None, 1)


def max_sinr(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    iterations: int = ITERATIONS["max_sinr"],
) -> Beams:
    """Max-SINR beams (Gomadam, Cadambe and Jafar), which take the estimates for the truth.

    Transmitters, over the reciprocal links, and then receivers take the unit beams of highest
    SINR, `iterations` times, from `init` or else from `svd_beams`. Shapes are as in `svd_beams`.
    """
    return _checked_run("max_sinr", channel, streams, init, iterations)


def robust_max_sinr(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    iterations: int = ITERATIONS["robust_max_sinr"],
) -> Beams:
    """`max_sinr` with the errors' mean covariance, correlation included, added to the noise."""
    return _checked_run("robust_max_sinr", channel, streams, init, iterations)


def wmmse(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    iterations: int = ITERATIONS["wmmse"],
    power_control: bool = False,
    power: ArrayLike | None = None,
) -> Beams:
    """WMMSE beams (Shi, Razaviyayn, Luo and He), with the MSE averaged over the channel's errors.

    Each iteration raises Σ log₂(1 + signal / mean disturbance). Beams have unit norm, unless
    `power_control` and `power` allow otherwise, as in `design_beams`. The rest is as in `max_sinr`.
    """
    layout = Layout.checked(channel, streams)
    budget = arguments.checked_budget(layout, power_control, power)
    return _checked_run("wmmse", channel, streams, init, iterations, budget=budget)


def interference_alignment(
    channel: Channel,
    streams: int | Sequence[int] = 1,
    *,
    init: Beams | None = None,
    key: Array | None = None,
    iterations: int = ITERATIONS["interference_alignment"],
    diagonalize: bool = True,
) -> Beams:
    """Iterative interference alignment (Gomadam, Cadambe and Jafar) on the estimates.

    Each end in turn takes the subspace with the least interference, until the leakage stops
    falling or `iterations` run out. `leakage` tells whether the result is aligned. The start is
    `init`, or else random beams from `key`. With `diagonalize`, each user's beams are then turned
    within their span so that its own streams do not mix. Shapes are as in `svd_beams`.

    The stopping rule rules out reverse-mode derivatives.
    """
    name = "interference_alignment"
    return _checked_run(name, channel, streams, init, iterations, key, unmix=bool(diagonalize))


def run(
    name: str,
    links: Links,
    layout: Layout,
    init: Vectors | None,
    iterations: int,
    key: Array,
    budget: Array | None,
    unmix: bool = True,
) -> tuple[Vectors, Array]:
    """A baseline's beams in batch-last layout, and whether it converged."""
    lanes = links.noise.shape[-1]
    if name == "svd":
        return baselines.svd(links, layout), jnp.ones(lanes, bool)
    if name == "interference_alignment":
        if init is None:
            init = jax.tree.map(lambda x: jnp.repeat(x, lanes, -1), layout.random(key, 1))
        vectors, aligned = baselines.align(links, init, layout, iterations)
        return baselines.diagonalize(links, vectors, layout) if unmix else vectors, aligned
    start = baselines.svd(links, layout) if init is None else init
    start = power.within_budget(start, budget, fill=init is None)
    if name == "wmmse":
        return baselines.wmmse(links, start, iterations, budget)
    if name == "max_sinr":
        links = baselines.without_errors(links)
    return baselines.max_sinr(links, start, iterations)


def _checked_run(
    name: str,
    channel: Channel,
    streams: int | Sequence[int],
    init: Beams | None,
    iterations: int,
    key: Array | None = None,
    budget: Array | None = None,
    unmix: bool = True,
) -> Beams:
    layout = arguments.checked_layout(channel, streams, init)
    arguments.require_common_batch(channel, init, budget)
    count = checks.as_count("iterations", iterations)
    return _run(channel, init, arguments.checked_key(key), budget, name, layout, count, unmix)


@partial(jax.jit, static_argnames=("name", "layout", "iterations", "unmix"))
def _run(
    channel: Channel,
    init: Beams | None,
    key: Array,
    budget: Array | None,
    name: str,
    layout: Layout,
    iterations: int,
    unmix: bool,
) -> Beams:
    valid, *lanes = arguments.screened_lanes(channel, init, budget, layout)

    def block(links: Links, start: Vectors | None, budget: Array | None) -> Vectors:
        return run(name, links, layout, start, iterations, key, budget, unmix)[0]

    vectors = map_blocks(block, *lanes, width=layout.lanes_within(arguments.BLOCK_ENTRIES))
    return jax.tree.map(partial(checks.nan_unless, valid), vectors.as_beams(valid.shape))
