"""Outage by drawing the error matrices. It shares no algebra with the exact route."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxoutage._model.beams import Beams
from jaxoutage._model.channel import Channel
from jaxoutage._numerics import checks
from jaxoutage._outage import arguments

# Numbers held at once. Samples are drawn in chunks of about this size.
_CHUNK_ENTRIES = 2**18


class Simulation(NamedTuple):
    """The share of samples in outage and its standard error √(p (1 − p) / n), both [..., K, d]."""

    probability: Array
    standard_error: Array


def simulate_outage(
    key: Array, channel: Channel, beams: Beams, rate: ArrayLike, *, samples: int
) -> Simulation:
    """Estimate `outage_probability` from `samples` draws of every link's error matrix.

    Memory does not grow with `samples`. Batch axes that only `rate` has reuse the same samples, so
    a whole curve costs little more than a point. With no outage seen, the standard error is 0,
    and the probability is below about 3 / samples.
    """
    rate = arguments.checked(channel, beams, "rate", rate)
    samples = checks.as_count("samples", samples)
    if samples > np.iinfo(jnp.result_type(int)).max // 2:
        raise ValueError(f"samples is {samples}, too many to count in 32 bits: turn on x64.")
    channel_entries = math.prod(channel.estimate.shape[-4:])
    draws = math.prod(np.broadcast_shapes(channel.batch_shape, beams.batch_shape))
    per_sample = max(draws * channel_entries, rate.size, 1)
    chunk = min(max(_CHUNK_ENTRIES // per_sample, 1), 1 << (samples - 1).bit_length())
    return _simulate(checks.as_key(key), channel, beams, rate, samples, chunk)


@partial(jax.jit, static_argnames="chunk")
def _simulate(
    key: Array, channel: Channel, beams: Beams, rate: Array, samples: Array, chunk: int
) -> Simulation:
    channel, beams, rate, valid = arguments.screen_all(channel, beams, "rate", rate)
    channel, beams = lax.stop_gradient((channel, beams))
    einsum = partial(jnp.einsum, precision="highest")
    users, _, nr, nt = channel.estimate.shape[-4:]
    count = beams.tx.shape[-1]
    batch = np.broadcast_shapes(channel.batch_shape, beams.batch_shape)

    size = abs(beams.rx).max(-2, keepdims=True)
    rx = beams.rx.conj() / jnp.where(size > 0, size, 1)
    noise = channel.noise_var[..., None] * (abs(rx) ** 2).sum(-2)
    nominal = einsum("...krm,...kirt,...itj->...kmij", rx, channel.estimate, beams.tx)
    own = np.eye(users * count, dtype=bool).reshape(users, count, users, count)
    signal = (abs(nominal) ** 2 * own).sum((-2, -1))
    # E = σ Σr^½ W Σt^½, and only uᴴ E v is needed, so the roots go on the beams once.
    rx_root, tx_root = _root(channel.rx_corr, users, nr), _root(channel.tx_corr, users, nt)
    left = einsum("...krm,...kirs,...ki->...kims", rx, rx_root, jnp.sqrt(channel.error_var))
    right = einsum("...kist,...itj->...kijs", tx_root, beams.tx)

    def count_failures(number: Array, failures: Array) -> Array:
        shape = (*batch, users, users, nr, nt, chunk)
        white = jax.random.normal(jax.random.fold_in(key, number), shape, complex)
        sent = einsum("...kijt,...kirtn->...kijrn", right, white)
        errors = einsum("...kimr,...kijrn->...kmijn", left, sent)
        heard = errors + jnp.where(own, 0, nominal)[..., None]
        disturbance = (heard.real**2 + heard.imag**2).sum((-3, -2)) + noise[..., None]
        sinr = jnp.where(signal[..., None] > 0, signal[..., None] / disturbance, 0)
        failed = jnp.log1p(sinr) / math.log(2) < rate[..., None]
        return failures + (failed & (number * chunk + jnp.arange(chunk) < samples)).sum(-1)

    none = jnp.zeros((*valid.shape, users, count), int)
    failures = lax.fori_loop(0, -(-samples // chunk), count_failures, none)
    probability = checks.nan_unless(valid, failures / samples)
    return Simulation(probability, jnp.sqrt(probability * (1 - probability) / samples))


def _root(correlation: Array | None, users: int, antennas: int) -> Array:
    """Every link's Hermitian square root, [..., K, K, N, N]."""
    root = jnp.eye(antennas)
    if correlation is not None:
        values, vectors = jnp.linalg.eigh(correlation)
        scaled = vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :]
        root = jnp.matmul(scaled, vectors.conj().mT, precision="highest")
    return jnp.broadcast_to(root, (*root.shape[:-4], users, users, antennas, antennas))
