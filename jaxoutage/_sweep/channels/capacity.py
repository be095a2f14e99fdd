"""How many draws go in a chunk, and the refusal of a chunk that cannot fit in memory."""

import math
from contextlib import suppress
from typing import Any

import jax

from jaxoutage._design.searches.joint import STARTS
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._runtime import host_memory
from jaxoutage._sweep.channels.request import Request
from jaxoutage._sweep.labels import format_bytes
from jaxoutage._sweep.running.cluster import Cluster

# The limits of a default chunk. They do not depend on how much memory is free at the moment, so a
# resumed run is cut into the same chunks as one that was never stopped.
_CPU_CHUNK_BYTES, _CPU_CHUNK_DRAWS = 2**26, 1000
_ACCELERATOR_CHUNK_BYTES, _ACCELERATOR_CHUNK_DRAWS = 2**31, 50_000
# A host's CPU devices split its limit, but at most this many ways. With less, each would get too
# few draws to fill its vector units.
_CPU_SHARERS = 4


def chunk_size(request: Request, cluster: Cluster, chunk: int | None) -> int:
    """The number of draws in each chunk, which is a multiple of the number of devices."""
    devices, channel = len(cluster.devices), request.source.shapes
    share = -(-request.source.draws // devices)
    if chunk is not None:
        size = min(share, -(-checks.as_count("chunk", chunk) // devices))
    else:
        has_starts = any("starts" in c.takes or not c.is_built_in for c in request.competitors)
        starts = (request.options.starts or STARTS) if has_starts else 1
        streams = max(request.options.streams)
        each = bytes_per_draw(channel, streams, starts, "correlation" in request.grid)
        most = default_draws(cluster.devices[0].platform, each, len(cluster.local_devices))
        chunks = -(-share // max(1, int(min(most, _device_memory(cluster) / (2 * each)))))
        size = -(-share // chunks)  # equal chunks, so that the last is not mostly padding
    # Only the channels are counted here. XLA counts the rest, once it has compiled the programs.
    require_room(cluster, size * devices, size * _bytes(channel))
    return size * devices


def default_draws(platform: str, bytes_each: int, local_devices: int = 1) -> int:
    """The most draws that one device of this platform gets in a chunk of the default size."""
    if platform != "cpu":
        return max(1, min(_ACCELERATOR_CHUNK_DRAWS, _ACCELERATOR_CHUNK_BYTES // bytes_each))
    sharers = min(local_devices, _CPU_SHARERS)
    return max(1, min(_CPU_CHUNK_DRAWS, _CPU_CHUNK_BYTES // (bytes_each * sharers)))


def bytes_per_draw(
    channel: Channel, streams: int = 1, starts: int = STARTS, is_correlated: bool = False
) -> int:
    """A rough estimate of the working memory that one draw takes. `channel` is a single draw."""
    users, transmitters, nr, nt = channel.estimate.shape
    beams = users * streams * (nr + nt)
    matrices = transmitters * nt**2 + users * nr**2  # a covariance at each end of the links
    covariances = (users * streams) ** 3 // transmitters  # of the amplitudes that each stream hears
    values = 600 + matrices * (2 + 4 * is_correlated) + starts * (40 * beams + 2 * covariances)
    return 6 * _bytes(channel) + values * channel.estimate.dtype.itemsize


def program_bytes(compiled: Any) -> int:
    """The memory that XLA reserves on each device for a program's arguments, results and work."""
    memory, parts = compiled.memory_analysis(), ("argument", "output", "temp")
    return sum(getattr(memory, f"{part}_size_in_bytes", 0) for part in parts)


def require_room(cluster: Cluster, draws: int, needed: int) -> None:
    """Refuse a chunk of this many draws if the bytes `needed` on each device are not there."""
    if needed > (limit := _device_memory(cluster)):
        can_shrink = draws > len(cluster.devices)
        cure = "a smaller chunk" if can_shrink else "fewer users, antennas, streams or starts"
        raise ValueError(
            f"A chunk of {draws:,} draws needs at least {format_bytes(needed)} of memory on each "
            f"device, which has {format_bytes(limit)}. Use {cure}."
        )


def _bytes(channel: Channel) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(channel))


def _device_memory(cluster: Cluster) -> float:
    """An accelerator's own memory, or else an equal share of the host's."""
    with suppress(jax.errors.JaxRuntimeError):  # a device that can only be compiled for has none
        if limit := (cluster.local_devices[0].memory_stats() or {}).get("bytes_limit"):
            return limit
    return host_memory() / len(cluster.local_devices)
