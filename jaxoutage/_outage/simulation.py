"""Outage estimated by drawing the error matrices. It shares no algebra with the exact outage."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxoutage._model import pipeline
from jaxoutage._model.beams import Beams, require_match, screen_beams
from jaxoutage._model.channel import Channel, screen_channel
from jaxoutage._numerics import checks, dispatch, host, lapack
from jaxoutage._numerics.lanes import abs2, device_width

# Samples are drawn in chunks of about this many numbers, each chunk from a key of its own.
_CHUNK_ENTRIES = 2**15
# A task is what one core works on, and what Ctrl-C waits for. It has at most this many chunks.
_TASK_CHUNKS = 32
_SECONDS_PER_ENTRY = 5e-8
_COMPILE_SECONDS = 1
_YEAR_SECONDS = 3e7

_einsum = partial(jnp.einsum, precision="highest")


class Simulation(NamedTuple):
    """The share of samples in outage and its standard error √(p (1 − p) / n), both [..., K, d]."""

    probability: Array
    standard_error: Array


def simulate_outage(
    key: Array,
    channel: Channel,
    beams: Beams,
    rate: ArrayLike,
    *,
    samples: int,
    progress: bool = True,
) -> Simulation:
    """Estimate `outage_probability` from `samples` draws of every link's error matrix.

    Memory does not grow with `samples`. Batch axes that only `rate` has reuse the same samples, so
    a whole curve costs little more than a point. With no outage seen, the standard error is 0,
    and the probability is below about 3 / samples. `progress=False` keeps a long call silent.
    """
    draws = require_match(channel, beams)
    streams = (channel.users, beams.tx.shape[-1])
    rates = pipeline.per_stream("rate", rate, *streams)
    batch = checks.common_batch(**{"channel and beams": draws, "rate": rates.shape[:-2]})
    samples = checks.as_count("samples", samples)
    if samples > np.iinfo(jnp.result_type(int)).max // 2:
        raise ValueError(f"samples is {samples}, too many to count in 32 bits: turn on x64.")
    seconds = samples * math.prod(draws + channel.estimate.shape[-4:]) * _SECONDS_PER_ENTRY
    if seconds > 10 * _YEAR_SECONDS:
        raise ValueError(
            f"samples is {samples:,}, which would take a core about {seconds / _YEAR_SECONDS:,.0f} "
            "years. Ask for fewer: `outage_probability` is exact however small the outage."
        )

    # Batch axes that only the rate has are joined into one axis: the points of each draw's curve.
    draws = (1,) * (len(batch) - len(draws)) + draws
    own = [axis for axis, size in enumerate(batch) if size != draws[axis]]
    last = list(range(len(batch) - len(own), len(batch)))
    xp: Any = host.namespace(rates)
    moved = xp.moveaxis(xp.broadcast_to(rates, batch + streams), own, last)
    points = math.prod(batch[axis] for axis in own)
    curves = moved.reshape(*draws, points, *streams)

    share = _share_failed(checks.as_key(key), channel, beams, curves, samples, progress)
    xp = host.namespace(share)
    share = xp.moveaxis(share.reshape(moved.shape), last, own)
    found = (share, xp.sqrt(share * (1 - share) / samples))
    return Simulation(*(host.broadcast(x, x.shape) for x in found))


def _share_failed(
    key: Array, channel: Channel, beams: Beams, curves: Any, samples: int, progress: bool
) -> Any:
    """The share of samples that fail, [..., points, K, d].

    Each draw's chunks are shared out among tasks. A chunk has the same samples in any task.
    """
    draws, entries = curves.shape[:-3], math.prod(channel.estimate.shape[-4:])
    per_sample = max(entries, math.prod(curves.shape[-3:]) // 8)
    chunk = min(max(device_width(_CHUNK_ENTRIES) // per_sample, 1), 1 << (samples - 1).bit_length())
    chunks = -(-samples // chunk)
    whole = dispatch.must_run_whole((key, channel, beams, curves))
    tasks = 1 if whole else min(-(-chunks // _TASK_CHUNKS), 4096)
    numbers = np.arange(math.prod(draws), dtype=np.uint32).reshape(draws)
    seconds = 2.0 ** round(math.log2(-(-chunks // tasks) * chunk * per_sample * _SECONDS_PER_ENTRY))
    together = max(_CHUNK_ENTRIES // (chunk * per_sample), 1)
    cost = dispatch.Cost(seconds, _COMPILE_SECONDS, together, quick_slowdown=math.inf)
    failures = dispatch.run(
        _count_failures,
        {
            "channel": dispatch.PerDraw(channel, channel.batch_shape),
            "beams": dispatch.PerDraw(beams, beams.batch_shape),
            "curve": dispatch.PerDraw(curves, draws),
            "number": dispatch.PerDraw(numbers, draws),
            "task": dispatch.PerDraw(
                np.arange(tasks).reshape((tasks,) + (1,) * len(draws)), (tasks,) + (1,) * len(draws)
            ),
        },
        cost,
        shared={"key": key, "tasks": np.array(tasks), "samples": np.array(samples)},
        static={"chunk": chunk, "together": together},
        label="Simulating" if progress else None,
    )
    return host.namespace(failures).asarray(failures).sum(0) / samples


def _count_failures(
    together: int, chunk: int, key: Array, tasks: Array, samples: Array, **draws: Any
) -> Array:
    def count(draw: dict[str, Any]) -> Array:
        return _failures(key=key, tasks=tasks, samples=samples, chunk=chunk, **draw)

    size = len(draws["number"])
    if size <= together:
        return jax.vmap(count)(lax.stop_gradient(draws))
    return lax.map(count, lax.stop_gradient(draws), batch_size=together)


def _failures(
    channel: Channel,
    beams: Beams,
    curve: Array,
    number: Array,
    task: Array,
    key: Array,
    tasks: Array,
    samples: Array,
    chunk: int,
) -> Array:
    """How many samples of one draw fail, [points, K, d], in the chunks task, task + tasks, ..."""
    channel, channel_valid = screen_channel(channel)
    beams, beams_valid = screen_beams(channel, beams)
    curve, curve_valid = pipeline.screen("rate", curve)
    users, count = curve.shape[1:]
    nr, nt = channel.estimate.shape[2:]
    # Each stream leaves one transmitter, and all streams on a link meet the same error matrix.
    sender = np.eye(channel.transmitters, dtype=bool)[list(channel.serving)]
    tx = jnp.where(sender.T[:, :, None, None], beams.tx, 0)

    size = abs(beams.rx).max(-2, keepdims=True)
    rx = beams.rx.conj() / jnp.where(size > 0, size, 1)
    noise = channel.noise_var[:, None] * abs2(rx).sum(-2)
    nominal = _einsum("krm,klrt,litj->kmij", rx, channel.estimate, tx)[..., None]
    own = np.eye(users * count, dtype=bool).reshape(users, count, users, count, 1)
    # E = σ Σr^½ W Σt^½, and only uᴴ E v is needed, so the square roots are applied to the beams.
    rx_root, tx_root = _root(channel.rx_corr, channel, nr), _root(channel.tx_corr, channel, nt)
    left = _einsum("krm,klrs,kl->kmls", rx, rx_root, jnp.sqrt(channel.error_var))
    right = _einsum("klst,litj->kijls", tx_root, tx)
    key = jax.random.fold_in(key, number)

    def add_chunk(turn: Array, failures: Array) -> Array:
        index = task + turn * tasks
        shape = (*channel.estimate.shape, chunk)
        white = jax.random.normal(jax.random.fold_in(key, index), shape, complex)
        errors = _einsum("kijlt,kmltn->kmijn", right, _einsum("kmlr,klrtn->kmltn", left, white))
        true = abs2(nominal + errors)
        wanted, harmful = (true, 0) if channel.signal == "true" else (abs2(nominal), abs2(errors))
        signal = jnp.where(own, wanted, 0).sum((2, 3))
        disturbance = jnp.where(own, harmful, true).sum((2, 3)) + noise[..., None]
        sinr = jnp.where(signal > 0, signal / disturbance, 0)
        failed = jnp.log1p(sinr) / math.log(2) < curve[..., None]
        return failures + (failed & (index * chunk + jnp.arange(chunk) < samples)).sum(-1)

    turns = -(-samples // (chunk * tasks))
    failures = lax.fori_loop(0, turns, add_chunk, jnp.zeros(curve.shape, int))
    return checks.nan_unless(channel_valid & beams_valid & curve_valid, failures.astype(float))


def _root(correlation: Array | None, channel: Channel, antennas: int) -> Array:
    """The Hermitian square root of every link's correlation, [K, L, N, N]."""
    root = jnp.eye(antennas)
    if correlation is not None:
        values, vectors = lapack.eigh(correlation)
        scaled = vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]
        root = jnp.matmul(scaled, vectors.conj().mT, precision="highest")
    return jnp.broadcast_to(root, (*channel.error_var.shape, antennas, antennas))
