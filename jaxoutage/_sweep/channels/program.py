"""The compiled steps of a chunk: apply a grid point to the draws, design beams, and score them.

Each step is a function for `Cluster.program`. The grid's values are traced arguments, so one
compiled program serves the whole grid.
"""

import dataclasses
from typing import Any

from jax import Array

from jaxoutage._design.result import Design
from jaxoutage._model import padding
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import calibrate, exponential_correlation
from jaxoutage._sweep.channels import designs
from jaxoutage._sweep.channels.competitors import Competitor
from jaxoutage._sweep.channels.grid import RELATIVE
from jaxoutage._sweep.channels.options import Options, Targets


def at_point(channel: Channel, point: dict[str, Array], is_random: bool) -> Channel:
    """The channel with the settings of `point`. It keeps its own values for all others."""
    if "correlation" in point:
        channel = _with_correlation(channel, point["correlation"])
    variances: dict[str, Any] = {name: point[name] for name in RELATIVE if name in point}
    if is_random:
        # These were drawn at SNR 0 dB and K factor 1. Scaling their variances keeps the meaning
        # that `random_channel` gives both, which is before path loss and fading.
        variances.setdefault("noise_var", channel.noise_var * 10 ** (-point.get("snr_db", 0) / 10))
        variances.setdefault("error_var", channel.error_var / point.get("k_factor", 1))
    else:
        channel = calibrate(channel, snr_db=point.get("snr_db"), k_factor=point.get("k_factor"))
    return dataclasses.replace(channel, **variances)


def design_chunk(channel: Channel, targets: Targets, which: Competitor, options: Options) -> Any:
    """The results of a built-in algorithm."""
    return _results(designs.built_in(which, channel, options, targets), targets)


def judge_chunk(proposed: Any, targets: Targets, options: Options, allocate: bool) -> Any:
    """The results of a user's beams, and the power that the user gave each stream."""
    channel, (beams, converged) = proposed
    design = designs.judged(channel, beams, converged, options, targets, allocate)
    return _results(design, targets) | {"stream_power": designs.stream_power(beams)}


def _results(design: Design, targets: Targets) -> dict[str, Any]:
    """What a sweep may keep of a design. XLA drops the work that only the rest would need."""
    results = {"converged": design.converged, "tx": design.beams.tx, "rx": design.beams.rx}
    if targets.rate is None:
        return results | {"rate": design.rates, "sum_rate": design.sum_rate}
    return results | {n: getattr(design, n) for n in ("total_power", "power", "feasible", "outage")}


def _with_correlation(channel: Channel, correlation: Array) -> Channel:
    """Replace both correlations with ρ^|p − q|, and keep the error power of every link."""
    error_var = channel.error_var
    for matrices, present in (
        (channel.tx_corr, padding.mask(channel.tx_antennas)[None, :]),
        (channel.rx_corr, padding.mask(channel.rx_antennas)[:, None]),
    ):
        if matrices is not None:
            error_var *= (matrices.diagonal(0, -2, -1).real * present).sum(-1) / present.sum(-1)
    rx, tx = (exponential_correlation(correlation, size) for size in channel.estimate.shape[-2:])
    return dataclasses.replace(channel, error_var=error_var, tx_corr=tx, rx_corr=rx)
