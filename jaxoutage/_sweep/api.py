"""The public `sweep`: check the arguments into a plan for the built-in channels, and run it."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxoutage._files.atomic import PathLike
from jaxoutage._model.beams import stream_counts
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import dispatch
from jaxoutage._sweep.channels import sources
from jaxoutage._sweep.channels.competitors import Algorithms, checked_competitors, require_all_used
from jaxoutage._sweep.channels.grid import checked_grid
from jaxoutage._sweep.channels.options import Options, checked_power, checked_weights
from jaxoutage._sweep.channels.plan import SweepPlan
from jaxoutage._sweep.channels.request import Request
from jaxoutage._sweep.plan import checked_seed
from jaxoutage._sweep.running import engine
from jaxoutage._sweep.running.cluster import Cluster
from jaxoutage._sweep.storing import results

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
    pilot_snr: Values | None = None,
    ageing: Values | None = None,
    algorithms: Algorithms = "joint",
    signal: str | None = None,
    users: int | None = None,
    rx_antennas: int | Sequence[int] | None = None,
    tx_antennas: int | Sequence[int] | None = None,
    serving: Sequence[int] | None = None,
    path_loss_db: Values | None = None,
    normalize: bool = True,
    R: ArrayLike | None = None,
    pilots: Sequence[int] | None = None,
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

    The goal is the most rate, or the least power if `target_rate` is given. A draw's result depends
    only on the seed and the draw's index: `draws`, `chunk` and `devices` change at most its
    rounding. Sweeps need the `full` extra.

    The arguments from `eps` to `ageing` are the settings of the grid. Each is one number or a
    list, and becomes a dimension of the result. One that is left out stays as `channel` has it.

    Args:
        channel: your own draws, whose batch axes are flattened in C order. Without it or `R`, the
            draws are those of `random_channel(jax.random.key(seed), ...)`. You must then give the
            sizes, `draws`, a setting for the noise and a setting for the errors.
        eps: the outage target. One for each user is [K, 1], and a list of those is [n, K, 1].
        target_rate: each stream's rate in bit/s/Hz, shaped like `eps`. "joint" is then
            `minimize_power`. The other algorithms choose only the beams' directions, and
            `allocate_power` gives those their least power.
        snr_db: ‖Ĥ‖² / noise_var of every serving link, in dB.
        noise_var: the noise power at every receive antenna, in place of `snr_db`.
        k_factor: ‖Ĥ‖² / E‖E‖² on every link, as a ratio, not in dB.
        error_var: the error variance of every link, in place of `k_factor`.
        correlation: a real ρ in [−1, 1]. Entry (p, q) of both error correlations becomes
            ρ^|p − q|, and each link keeps its error power.
        pilot_snr, ageing: as in `estimated_channel`, for draws from `R`. One value for each user
            is shaped as for `eps`.
        algorithms: names that `design_beams` takes, or your own functions. Give one, a list, or a
            dict by label. A function `f(channel, eps)` gets a channel with one batch axis, and
            `eps` as [K, d]. It returns `Beams` or a `Design`, whose beams are scored exactly. It
            also gets each of `rate`, `streams`, `power_control`, `power`, `weights` and `key` that
            its signature names and has not bound. If it takes `rate`, it chooses its own powers.
            It may use any Python code, also code that JAX cannot trace.
        signal: "estimated" or "true". The default is the channel's. It is "estimated" for random
            draws, and "true" for draws from `R`.
        users, rx_antennas, tx_antennas, serving, path_loss_db, normalize: these describe random
            draws, as in `random_channel`.
        R, pilots: with correlations `R` [..., K, L, N, N], the draws are those of
            `estimated_channel(jax.random.key(seed), R, ...)`, which also takes `serving`. You must
            then give `pilot_snr` and `noise_var`. Batch axes of `R` are draws, in C order.
        draws: the number of new draws, or how many of `channel`'s or `R`'s to use, from the first.
        seed: of the random draws and of the algorithms' random starts, in [0, 2³²).
        streams, method, terms, power_control, objective, weights, starts, rounds: as in
            `design_beams`. Each goes to those of `algorithms` that take it.
        power: each transmitter's budget, one value or [L]. The default is its number of streams.
            Built-in algorithms without power control split it equally. With `target_rate`, it is
            a cap instead.
        beams: whether to keep the beams in the results.
        out: a .nc file to write. Finished chunks are kept beside it, so the same call resumes
            after any interruption, and reads the file once that is complete. Before it uses the
            stored results of a function, it recomputes a few of them to see that the function has
            not changed.
        redo: the labels of algorithms whose finished chunks are discarded on resuming, such as a
            function that you have changed.
        chunk: how many draws are worked on at once, over all devices. The default fits in memory.
        devices: the devices that share the draws. The default is all of them, on all hosts of
            `jax.distributed`. Each host then makes the same call, and `out` must be on a file
            system that the hosts share.
        progress: whether to show the progress and the time left.

    Returns:
        An xarray Dataset over (algorithm, the settings given, draw). It holds `rate`
        [..., user, stream] and `sum_rate` in bit/s/Hz, and `converged`. With `target_rate`, the two
        rates are replaced by `feasible`, `outage` [..., user, stream], `total_power` and `power`
        [..., transmitter]. The powers are infinite where a draw is not feasible. With `beams`, it
        also holds the complex `tx` [..., user, tx_antenna, stream] and `rx`
        [..., user, rx_antenna, stream].

    Raises:
        ValueError: an argument is wrong, the memory is too small, `out` holds something else, or a
            function's beams have the wrong shape or exceed the budget.
        OSError: the disk is too small or full, or another sweep is writing `out`.
    """
    results.import_xarray(files=out is not None)
    with dispatch.own_settings():
        seed, least_power = checked_seed(seed), target_rate is not None
        links: Any = {"users": users, "rx_antennas": rx_antennas, "tx_antennas": tx_antennas}
        links |= {"serving": serving, "path_loss_db": path_loss_db, "normalize": normalize}
        source = sources.checked_source(channel, seed, draws, signal, R=R, pilots=pilots, **links)
        counts = stream_counts(source.shapes, streams)
        options = Options(counts, method, terms, power_control, objective, starts, rounds).checked()
        settings = {"eps": eps, "target_rate": target_rate, "snr_db": snr_db, "k_factor": k_factor}
        settings |= {"noise_var": noise_var, "error_var": error_var, "correlation": correlation}
        settings |= {"pilot_snr": pilot_snr, "ageing": ageing}
        source.require(grid := checked_grid(settings, options.shape))
        competitors = checked_competitors(algorithms, least_power)
        require_all_used(competitors, options, least_power, weights, power)
        factors = checked_weights(weights, options.shape)
        budget = checked_power(power, source.shapes.transmitters, least_power)
        request = Request(source, competitors, grid, options, factors, budget, seed, bool(beams))
    cluster = Cluster(devices)
    dataset = engine.run(plan := SweepPlan(request, cluster, chunk), cluster, out, redo, progress)
    _warn_of_nan(plan, dataset)
    return dataset


def _warn_of_nan(plan: SweepPlan, dataset: "Dataset") -> None:
    name, what = ("total_power", "power") if "total_power" in dataset else ("sum_rate", "rate")
    missing = dict.fromkeys(plan.coordinates["algorithm"], 0)
    for task in plan.tasks:  # one task at a time, since the file may be larger than the memory
        missing[task.label] += np.isnan(dataset[name][task.position].values).sum()
    if total := sum(missing.values()):
        whose = ", ".join(f"{count} of {label}" for label, count in missing.items() if count)
        cure = ' method="auto" answers where the series cannot.' * (
            plan.settings["method"] == "series"
        )
        warnings.warn(
            f"{total} of {dataset[name].size} designs have a {what} of NaN ({whose}), which "
            f"xarray's own mean and sum would skip without a word.{cure}",
            RuntimeWarning,
            stacklevel=3,
        )
