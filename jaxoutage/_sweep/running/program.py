"""The compiled steps of a chunk: a grid point applied to the draws, a design, and a score.

Grid values are traced, so that the whole grid shares each program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxoutage._design.result import Design
from jaxoutage._model import padding
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import calibrate, exponential_correlation
from jaxoutage._sweep.planning.competitors import Competitor
from jaxoutage._sweep.planning.grid import RELATIVE
from jaxoutage._sweep.planning.options import Options, Targets
from jaxoutage._sweep.running import designs
from jaxoutage._sweep.running.functions import Proposal


def sharded(function: Callable[..., Any]) -> Any:
    """`function(per_draw, shared, *static)` under `jit`, as `(per_draw, shared, static, mesh)`.

    Each device runs its own loops for as long as its own draws need, with no communication.
    """

    def on_devices(per_draw: Any, shared: Any, static: tuple[Any, ...], mesh: Mesh) -> Any:
        draws = PartitionSpec(*mesh.axis_names)
        return jax.shard_map(
            lambda *arrays: function(*arrays, *static),
            mesh=mesh,
            in_specs=(draws, PartitionSpec()),
            out_specs=draws,
            check_vma=False,
        )(per_draw, shared)

    on_devices.__name__ = function.__name__
    return jax.jit(on_devices, static_argnums=(2, 3))


@sharded
def at_point(channel: Channel, point: dict[str, Array], is_random: bool) -> Channel:
    """The channel with the settings that `point` has, and its own otherwise."""
    if "correlation" in point:
        channel = _with_correlation(channel, point["correlation"])
    variances: dict[str, Any] = {name: point[name] for name in RELATIVE if name in point}
    if is_random:  # drawn at 0 dB and K factor 1, by definitions that allow for loss and fading
        variances = {
            "noise_var": channel.noise_var * 10 ** (-point.get("snr_db", 0) / 10),
            "error_var": channel.error_var / point.get("k_factor", 1),
        } | variances
    else:
        channel = calibrate(channel, snr_db=point.get("snr_db"), k_factor=point.get("k_factor"))
    return dataclasses.replace(channel, **variances)


@sharded
def design_chunk(
    channel: Channel, targets: Targets, competitor: Competitor, options: Options
) -> dict[str, Any]:
    """The results of one of our algorithms."""
    return _results(designs.built_in(competitor, channel, options, targets), targets)


@sharded
def judge_chunk(
    proposed: tuple[Channel, Proposal], targets: Targets, options: Options, allocate: bool
) -> dict[str, Any]:
    """The results of a user's beams, and the power that they gave each stream."""
    channel, (beams, converged) = proposed
    design = designs.judged(channel, beams, converged, options, targets, allocate)
    return _results(design, targets) | {"stream_power": designs.stream_power(beams)}


def _results(design: Design, targets: Targets) -> dict[str, Any]:
    results = {"converged": design.converged, "tx": design.beams.tx, "rx": design.beams.rx}
    if targets.rate is None:
        return results | {"rate": design.rates, "sum_rate": design.sum_rate}
    return results | {n: getattr(design, n) for n in ("total_power", "power", "feasible", "outage")}


def _with_correlation(channel: Channel, correlation: Array) -> Channel:
    """Replace both correlations, keeping the error power of every link."""
    error_var = channel.error_var
    for matrices, present in (
        (channel.tx_corr, padding.mask(channel.tx_antennas)[None, :]),
        (channel.rx_corr, padding.mask(channel.rx_antennas)[:, None]),
    ):
        if matrices is not None:
            error_var *= (matrices.diagonal(0, -2, -1).real * present).sum(-1) / present.sum(-1)
    return dataclasses.replace(
        channel,
        error_var=error_var,
        tx_corr=exponential_correlation(correlation, max(channel.tx_antennas)),
        rx_corr=exponential_correlation(correlation, max(channel.rx_antennas)),
    )
