"""The public sweep."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jax.typing import ArrayLike

from jaxoutage._files.atomic import PathLike
from jaxoutage._model.beams import stream_counts
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._runtime import require_sound_backend
from jaxoutage._sweep.planning import sources
from jaxoutage._sweep.planning.competitors import Algorithms, checked_competitors, require_all_used
from jaxoutage._sweep.planning.grid import checked_grid
from jaxoutage._sweep.planning.options import Options, checked_power, checked_weights
from jaxoutage._sweep.planning.plan import Plan, differences
from jaxoutage._sweep.running import capacity, runner
from jaxoutage._sweep.running.cluster import Cluster
from jaxoutage._sweep.storing import reading, results

if TYPE_CHECKING:
    from xarray import Dataset

Values = ArrayLike | Sequence[Any]


def sweep(
    channel: Channel | None = None,
    *,
    eps: Values,
    target_rate: Values | None = None,
    snr_db: Values | None = None,
    noise_var: Values | None = None,
    k_factor: Values | None = None,
    error_var: Values | None = None,
    correlation: Values | None = None,
    algorithms: Algorithms = "joint",
    signal: str | None = None,
    users: int | None = None,
    rx_antennas: int | Sequence[int] | None = None,
    tx_antennas: int | Sequence[int] | None = None,
    serving: Sequence[int] | None = None,
    path_loss_db: Values | None = None,
    normalize: bool = True,
    draws: int | None = None,
    seed: int = 0,
    streams: int | Sequence[int] = 1,
    method: str = "auto",
    terms: int = 40,
    power_control: bool = False,
    power: Values | None = None,
    objective: str = "sum",
    weights: Values | None = None,
    starts: int | None = None,
    rounds: int | None = None,
    beams: bool = False,
    out: PathLike | None = None,
    redo: str | Sequence[str] = (),
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> "Dataset":
    """Design beams with each algorithm, at each point of a grid, on the same channel draws.

    The goal is the most rate, or with `target_rate` the least power. A draw's result depends on the
    seed and its index. `draws`, `chunk` and `devices` change at most the rounding. Needs the `full`
    extra.

    Args:
        channel: your own draws, whose batch axes are flattened in C order. Without it they are
            those of `random_channel(jax.random.key(seed), ...)`, and the sizes, `draws`, the noise
            and the errors must be given.
        eps: outage targets. This and the next six are each one number or a list, and become a
            dimension of the result. One left out stays as `channel` has it. One ε for each user
            is [K, 1], and a list of those [n, K, 1].
        target_rate: each stream's rate in bit/s/Hz, shaped like `eps`. "joint" is then
            `minimize_power`, and the directions of the others go through `allocate_power`.
        snr_db: ‖Ĥ‖² / noise_var of every serving link, in dB.
        noise_var: the noise power at every receive antenna, in place of `snr_db`.
        k_factor: ‖Ĥ‖² / E‖E‖² on every link, as a ratio, not in dB.
        error_var: the error variance of every link, in place of `k_factor`.
        correlation: real ρ in [−1, 1]. Both error correlations become ρ^|p − q|. Each link keeps
            its error power.
        algorithms: names that `design_beams` takes, or your own functions: one, a list, or a dict
            by label. `f(channel, eps)` gets one batch axis and `eps` as [K, d], and returns `Beams`
            or a `Design`, whose beams are scored exactly. It also gets whichever of `rate`,
            `streams`, `power_control`, `power`, `weights` and `key` it names and has not bound.
            One that takes `rate` chooses its own powers. It need not be traceable.
        signal: "estimated" or "true". By default the channel's, or "estimated" for random draws.
        users, rx_antennas, tx_antennas, serving, path_loss_db, normalize: of random draws, as in
            `random_channel`.
        draws: how many random draws, or how many of `channel`'s, from the first.
        seed: of the random draws and of the algorithms' random starts, in [0, 2³²).
        streams, method, terms, power_control, objective, weights, starts, rounds: as in
            `design_beams`. Each goes to those of `algorithms` that take it.
        power: each transmitter's budget, one value or [L]; by default its number of streams. Our
            algorithms without power control split it equally. With `target_rate`, a cap.
        beams: whether to keep the beams.
        out: a .nc file to write. Finished chunks are kept beside it, so the same call resumes
            after any interruption, and only reads the file once that is complete.
        redo: algorithms whose finished chunks are discarded on resuming, such as one you mended.
        chunk: the draws worked on at once, over all devices. The default fits in memory.
        devices: those that share the draws. By default all, on all hosts of `jax.distributed`;
            each host then makes the same call, and `out` is on a file system that they share.
        progress: whether to show a bar with the time left.

    Returns:
        A Dataset over (algorithm, the settings given, draw): `rate` [..., user, stream] and
        `sum_rate` in bit/s/Hz, and `converged`. With `target_rate`, the rates give way to
        `feasible`, `outage` [..., user, stream], and `total_power` and `power` [..., transmitter],
        which are inf where not feasible. With `beams`, also the complex `tx`
        [..., user, tx_antenna, stream] and `rx` [..., user, rx_antenna, stream].

    Raises:
        ValueError: an argument is wrong, memory is too small, `out` holds something else, or a
            function's beams have the wrong shape or pass the budget.
        OSError: the disk is too small or full, or another sweep is writing `out`.
    """
    results.import_xarray(files=out is not None)
    seed = sources.checked_seed(seed)
    sizes = {"users": users, "rx_antennas": rx_antennas, "tx_antennas": tx_antennas}
    links = {"serving": serving, "path_loss_db": path_loss_db, "normalize": normalize}
    source = sources.checked_source(channel, seed, draws, signal, **sizes, **links)
    # Only its sizes are read. A real channel might not fit, which is refused further on.
    counts = stream_counts(cast(Channel, source.layout), streams)
    options = Options(counts, method, terms, power_control, objective, starts, rounds).checked()
    settings = {"eps": eps, "target_rate": target_rate, "correlation": correlation}
    settings |= {"snr_db": snr_db, "noise_var": noise_var}
    settings |= {"k_factor": k_factor, "error_var": error_var}
    grid = checked_grid(settings, options.shape, is_random=channel is None)
    sources.require_estimates(source, grid)
    if target_rate is not None:
        sources.require_noise(source, grid)
    competitors = checked_competitors(algorithms, least_power=target_rate is not None)
    require_all_used(competitors, options, target_rate is not None, weights, power)
    factors = checked_weights(weights, options.shape)
    budget = checked_power(power, len(source.layout.tx_antennas), target_rate is not None)
    plan = Plan(source, competitors, grid, options, factors, budget, seed, bool(beams))
    capacity.require_countable(plan)
    redone = (redo,) if isinstance(redo, str) else tuple(redo)
    for label in redone:
        checks.require_choice("redo", label, plan.coordinates["algorithm"])

    cluster = Cluster(devices)
    require_sound_backend(cluster.devices[0].platform)
    _require_agreement(cluster, plan, {"file": bool(out), "chunk given": chunk is not None})
    size = min(cluster.on_all(lambda: capacity.chunk_size(plan, cluster, chunk)))
    run = partial(runner.run, plan, cluster, size, chunk is not None, progress)
    if out is None:
        dataset = _in_memory(plan, cluster, run)
    else:
        dataset = _on_disk(plan, cluster, run, out, redone)
    _warn_of_missing(plan, dataset)
    return dataset


def _in_memory(plan: Plan, cluster: Cluster, run: Any) -> "Dataset":
    cluster.on_all(lambda: capacity.require_memory(plan))
    arrays = results.allocate(plan)
    for piece in run([0] * len(plan.tasks)):
        results.insert(plan, arrays, *piece)
    return results.as_dataset(plan, arrays)


def _on_disk(
    plan: Plan, cluster: Cluster, run: Any, out: PathLike, redo: Sequence[str]
) -> "Dataset":
    from jaxoutage._sweep.storing.output import Output  # some builds of Python have no sqlite3

    with Output(plan, out, redo) as output:
        done = cluster.on_lead(output.open)
        if done is not None:
            with closing(run(done)) as pieces:
                for piece in pieces:
                    cluster.on_lead(output.save, *piece)
            cluster.on_lead(output.finish)
    return reading.load_sweep(out)


def _require_agreement(cluster: Cluster, plan: Plan, more: dict[str, Any]) -> None:
    code = {f"the code of {label}": found["code"] for label, found in plan.functions.items()}
    settings = plan.settings | code | results.library_versions() | more
    lead, *others = cluster.on_all(lambda: settings)
    for host, other in enumerate(others, 1):
        if changes := differences(lead, other):
            raise ValueError(
                f"Process {host} was given another sweep than process 0: {changes}. "
                "Run the same one, with the same libraries, on every host."
            )


def _warn_of_missing(plan: Plan, dataset: "Dataset") -> None:
    name, what = ("total_power", "power") if plan.is_least_power else ("sum_rate", "rate")
    missing = dict.fromkeys(plan.coordinates["algorithm"], 0)
    for task in plan.tasks:
        missing[task.competitor.label] += np.isnan(dataset[name][task.position].values).sum()
    if total := sum(missing.values()):
        whose = ", ".join(f"{count} of {label}" for label, count in missing.items() if count)
        cure = ' method="auto" answers where the series cannot.' * (plan.options.method == "series")
        warnings.warn(
            f"{total} of {dataset[name].size} designs have a {what} of NaN ({whose}), which "
            f"xarray's own mean and sum would skip without a word.{cure}",
            RuntimeWarning,
            stacklevel=3,
        )
