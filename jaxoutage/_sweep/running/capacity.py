"""How many draws go in a chunk, and the refusal of a sweep that cannot fit."""

import errno
import math
import shutil
from pathlib import Path

from jaxoutage._design.searches.joint import STARTS
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._runtime import host_memory
from jaxoutage._sweep.planning.plan import Plan
from jaxoutage._sweep.planning.sources import ChannelSizes
from jaxoutage._sweep.running.cluster import Cluster

# The default chunk depends on the plan and the devices, never on how much memory is free just now,
# so that a resumed run is cut into the same chunks as an unbroken one.
_CPU_CHUNK_BYTES = 2**26
_CPU_CHUNK_DRAWS = 1000
_CPU_SHARERS = 4  # with more, each device would get too few draws to fill its vectors
_ACCELERATOR_CHUNK_BYTES = 2**31
_ACCELERATOR_CHUNK_DRAWS = 50_000

_MOST_DRAWS = 2**31 - 1


def chunk_size(plan: Plan, cluster: Cluster, chunk: int | None) -> int:
    """The draws in each chunk: a multiple of the devices, and refused if they do not fit."""
    devices, local = len(cluster.devices), len(cluster.local_devices)
    may_race = any("starts" in c.takes or not c.is_built_in for c in plan.competitors)
    starts = (plan.options.starts or STARTS) if may_race else 1
    each = bytes_per_draw(plan.source.layout, max(plan.options.streams), starts)
    limit, share = _device_memory(cluster), -(-plan.source.draws // devices)
    if chunk is not None:
        size = min(share, -(-checks.as_count("chunk", chunk) // devices))
    else:
        most = min(default_draws(cluster.devices[0].platform, each, local), limit / (2 * each))
        chunks = -(-share // max(1, int(most)))
        size = -(-share // chunks)  # equal chunks, so that the last is not mostly padding
    if size * each > limit:
        cure = "a smaller chunk" if size > 1 else "fewer users, antennas, streams or starts"
        raise ValueError(
            f"A chunk of {size * devices:,} draws needs about {format_bytes(size * each)} of "
            f"memory on each device, which has {format_bytes(limit)}. Use {cure}."
        )
    return size * devices


def default_draws(platform: str, bytes_each: int, local_devices: int = 1) -> int:
    """The most draws that one device of this platform gets in a chunk of the default size."""
    if platform != "cpu":
        return max(1, min(_ACCELERATOR_CHUNK_DRAWS, _ACCELERATOR_CHUNK_BYTES // bytes_each))
    sharers = min(local_devices, _CPU_SHARERS)  # a host's CPU devices share its memory
    return max(1, min(_CPU_CHUNK_DRAWS, _CPU_CHUNK_BYTES // (bytes_each * sharers)))


def bytes_per_draw(sizes: Channel | ChannelSizes, streams: int = 1, starts: int = STARTS) -> int:
    """An estimate, from above, of the working memory that one more draw in a chunk takes."""
    users, antennas = len(sizes.rx_antennas), max(*sizes.rx_antennas, *sizes.tx_antennas)
    links = users * max(users, len(sizes.tx_antennas)) * antennas**2
    beams = 2 * users * antennas * streams
    values = 600 + links * (12 + 4 * streams) + 40 * beams * starts
    return values * 2 * checks.real_dtype().itemsize


def require_memory(plan: Plan) -> None:
    """Refuse results that would not fit in this host's memory."""
    if plan.result_bytes > (limit := host_memory()):
        raise ValueError(
            f"The results would take {format_bytes(plan.result_bytes)}, but this machine has "
            f"{format_bytes(limit)} of memory. Pass out= to keep them on disk, or ask for less."
        )


def require_disk(plan: Plan, out: Path, saved: int) -> None:
    """Refuse unless there is room for the chunks not yet `saved`, in bytes, and the final file."""
    needed = plan.result_bytes + max(0, plan.result_bytes - saved)
    if needed > (free := shutil.disk_usage(out.parent).free):
        raise OSError(
            errno.ENOSPC,
            f"The results take {format_bytes(plan.result_bytes)}, and writing them to {out} needs "
            f"{format_bytes(needed)} of free disk, but there is {format_bytes(free)}. Free some "
            "space and run the same sweep again, or ask for less.",
        )


def require_countable(plan: Plan) -> None:
    """Refuse more draws than 32-bit indices can tell apart."""
    if plan.source.draws > _MOST_DRAWS:
        raise ValueError(
            f"draws must be at most {_MOST_DRAWS:,}, not {plan.source.draws:,}, whose results "
            f"would take {format_bytes(plan.result_bytes)}."
        )


def format_bytes(size: float) -> str:
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log10(max(size, 1) * 1.001)) // 3, len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def _device_memory(cluster: Cluster) -> float:
    statistics = cluster.local_devices[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory() / len(cluster.local_devices)
