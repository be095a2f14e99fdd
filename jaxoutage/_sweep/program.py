"""The compiled work of one chunk: a grid point applied to the draws, then one algorithm."""

import dataclasses
from functools import partial

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxoutage._design.api import design_beams
from jaxoutage._model import padding
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import calibrate, exponential_correlation
from jaxoutage._sweep.options import Options


@partial(jax.jit, static_argnames=("algorithm", "options", "mesh"))
def design_chunk(
    channel: Channel,
    point: dict[str, Array],
    key_data: Array,
    *,
    algorithm: str,
    options: Options,
    mesh: Mesh,
) -> dict[str, Array]:
    """Every result of a sweep, draws first. `point` is traced, so the grid shares one program."""

    def on_device(channel: Channel, point: dict[str, Array], key_data: Array) -> dict[str, Array]:
        design = design_beams(
            at_point(channel, point),
            point["eps"],
            algorithm=algorithm,
            key=jax.random.wrap_key_data(key_data),
            **options._asdict(),
        )
        return {
            "rate": design.rates,
            "sum_rate": design.sum_rate,
            "converged": design.converged,
            "tx": design.beams.tx,
            "rx": design.beams.rx,
        }

    # Each device runs its own loops for as long as its own draws need, with no communication.
    draws, shared = PartitionSpec(*mesh.axis_names), PartitionSpec()
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(draws, shared, shared), out_specs=draws, check_vma=False
    )
    return sharded(channel, point, key_data)


def at_point(channel: Channel, point: dict[str, Array]) -> Channel:
    """The channel with the settings that `point` has, and its own otherwise."""
    if "correlation" in point:
        channel = _with_correlation(channel, point["correlation"])
    return calibrate(channel, snr_db=point.get("snr_db"), k_factor=point.get("k_factor"))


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
