"""The public sweep."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jax.typing import ArrayLike

from jaxoutage._files.atomic import PathLike
from jaxoutage._model.beams import stream_counts
from jaxoutage._model.channel import Channel
from jaxoutage._sweep import capacity, results, runner
from jaxoutage._sweep.cluster import Cluster
from jaxoutage._sweep.options import Options
from jaxoutage._sweep.plan import Plan, checked_grid, differences, distinct
from jaxoutage._sweep.sources import checked_seed, checked_source

if TYPE_CHECKING:
    from xarray import Dataset

Values = ArrayLike | Sequence[float]


def sweep(
    channel: Channel | None = None,
    *,
    eps: Values,
    snr_db: Values | None = None,
    k_factor: Values | None = None,
    correlation: Values | None = None,
    algorithms: str | Sequence[str] = "joint",
    users: int | None = None,
    rx_antennas: int | Sequence[int] | None = None,
    tx_antennas: int | Sequence[int] | None = None,
    draws: int | None = None,
    seed: int = 0,
    streams: int | Sequence[int] = 1,
    method: str = "auto",
    terms: int = 40,
    power_control: bool = False,
    objective: str = "sum",
    starts: int | None = None,
    rounds: int | None = None,
    beams: bool = False,
    out: PathLike | None = None,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> "Dataset":
    """Design beams with each algorithm, at each point of a grid, on the same channel draws.

    A draw's result depends on the seed and its index. `draws`, `chunk` and `devices` change at
    most the rounding. Needs the `full` extra.

    Args:
        channel: your own draws, whose batch axes are flattened in C order. Without it they are
            those of `random_channel(jax.random.key(seed), ...)`, and `users`, `rx_antennas`,
            `tx_antennas`, `draws`, `snr_db` and `k_factor` are required.
        eps: outage targets. This and the next three are each one number or a list, and become a
            dimension of the result. One left out stays as `channel` has it.
        snr_db: ‖Ĥ_kk‖² / noise_var in dB, at every receiver.
        k_factor: ‖Ĥ‖² / E‖E‖² on every link, as a ratio, not in dB.
        correlation: real ρ in [−1, 1]. Both error correlations become ρ^|p − q|, and each link
            keeps its error power.
        algorithms: names that `design_beams` takes.
        users, rx_antennas, tx_antennas: the sizes of random draws, as in `random_channel`.
        draws: how many random draws, or how many of `channel`'s, from the first.
        seed: of the random draws and of the algorithms' random starts, in [0, 2³²).
        streams, method, terms, power_control, objective, starts, rounds: as in `design_beams`.
            Each goes to those of `algorithms` that take it.
        beams: whether to keep the beams.
        out: a .nc file to write. Finished chunks are kept beside it, so the same call resumes
            after any interruption, and only reads the file once that is complete.
        chunk: the draws worked on at once, over all devices. The default fits in memory.
        devices: those that share the draws. By default all, on all hosts of `jax.distributed`;
            each host then makes the same call, and `out` is on a file system that they share.
        progress: whether to show a bar with the time left.

    Returns:
        A Dataset over (algorithm, the settings given, draw): `rate` [..., user, stream] and
        `sum_rate` in bit/s/Hz, and `converged`. With `beams`, also the complex `tx`
        [..., user, tx_antenna, stream] and `rx` [..., user, rx_antenna, stream].

    Raises:
        ValueError: an argument is wrong, memory is too small, or `out` holds something else.
        OSError: the disk is too small or full, or another sweep is writing `out`.
    """
    results.import_xarray(files=out is not None)
    grid = checked_grid(snr_db=snr_db, k_factor=k_factor, correlation=correlation, eps=eps)
    seed = checked_seed(seed)
    source = checked_source(
        channel, seed, draws, users=users, rx_antennas=rx_antennas, tx_antennas=tx_antennas
    )
    for name in ("snr_db", "k_factor", "eps") if channel is None else ("eps",):
        if name not in grid:
            raise ValueError(f"This sweep needs {name}: give one number or a list.")
    names = distinct("algorithms", algorithms)
    # Only its sizes are read. A real channel might not fit, which is refused further on.
    counts = stream_counts(cast(Channel, source), streams)
    options = Options(counts, method, terms, power_control, objective, starts, rounds)
    plan = Plan(source, names, grid, options.checked(names), seed, bool(beams))
    capacity.require_countable(plan)

    cluster = Cluster(devices)
    _require_agreement(cluster, plan.settings | results.library_versions() | {"file": bool(out)})
    size = min(cluster.on_all(lambda: capacity.chunk_size(plan, cluster, chunk)))
    if out is None:
        dataset = _in_memory(plan, cluster, size, progress)
    else:
        dataset = _on_disk(plan, cluster, size, progress, out)
    _warn_of_missing(plan, dataset)
    return dataset


def _in_memory(plan: Plan, cluster: Cluster, size: int, progress: bool) -> "Dataset":
    cluster.on_all(lambda: capacity.require_memory(plan))
    arrays = results.allocate(plan)
    for piece in runner.run(plan, cluster, size, [0] * len(plan.tasks), progress):
        results.insert(plan, arrays, *piece)
    return results.as_dataset(plan, arrays)


def _on_disk(plan: Plan, cluster: Cluster, size: int, progress: bool, out: PathLike) -> "Dataset":
    from jaxoutage._sweep.output import Output  # some builds of Python have no sqlite3

    with Output(plan, out) as output:
        done = cluster.on_lead(output.open)
        if done is not None:
            with closing(runner.run(plan, cluster, size, done, progress)) as pieces:
                for piece in pieces:
                    cluster.on_lead(output.save, *piece)
            cluster.on_lead(output.finish)
    return results.load_sweep(out)


def _require_agreement(cluster: Cluster, settings: dict[str, Any]) -> None:
    lead, *others = cluster.on_all(lambda: settings)
    for host, other in enumerate(others, 1):
        if changes := differences(lead, other):
            raise ValueError(
                f"Process {host} was given another sweep than process 0: {changes}. "
                "Run the same one, with the same libraries, on every host."
            )


def _warn_of_missing(plan: Plan, dataset: "Dataset") -> None:
    missing = sum(np.isnan(dataset.sum_rate[task.position].values).sum() for task in plan.tasks)
    if missing:
        cure = ' method="auto" answers where the series cannot.' * (plan.options.method == "series")
        warnings.warn(
            f"{missing} of {dataset.sum_rate.size} designs have a rate of NaN, which xarray's own "
            f"mean and sum would skip without a word.{cure}",
            RuntimeWarning,
            stacklevel=3,
        )
