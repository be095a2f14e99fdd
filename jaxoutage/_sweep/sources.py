"""Where a sweep's draws come from: a seed, or the user's own channel."""

import hashlib
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxoutage._model import padding
from jaxoutage._model.channel import Channel, require_channel
from jaxoutage._model.draws import random_channel
from jaxoutage._numerics import checks


class RandomDraws(NamedTuple):
    """The draws of `random_channel(jax.random.key(seed), ...)`, made as they are needed."""

    seed: int
    rx_antennas: padding.Counts
    tx_antennas: padding.Counts
    draws: int

    @property
    def users(self) -> int:
        return len(self.rx_antennas)

    def take(self, indices: np.ndarray) -> Channel:
        return _draw(jax.random.key(self.seed), indices, self.rx_antennas, self.tx_antennas)

    def settings(self) -> dict[str, Any]:
        return {"channel": "random"}


class GivenDraws(NamedTuple):
    """The first draws of a channel whose batch axes are flattened into one, on the host."""

    channel: Channel
    batch_shape: checks.Shape
    draws: int

    @property
    def users(self) -> int:
        return self.channel.users

    @property
    def rx_antennas(self) -> padding.Counts:
        return self.channel.rx_antennas

    @property
    def tx_antennas(self) -> padding.Counts:
        return self.channel.tx_antennas

    def take(self, indices: np.ndarray) -> Channel:
        return self.channel[indices]

    def settings(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for path, leaf in jax.tree.leaves_with_path(self.channel):
            digest.update(f"{path[0].name}{leaf.shape}".encode())
            digest.update(np.ascontiguousarray(leaf).data)
        return {"channel": f"sha256:{digest.hexdigest()}", "batch_shape": self.batch_shape}


Source = RandomDraws | GivenDraws


def checked_source(channel: Any, seed: int, draws: Any, **sizes: Any) -> Source:
    """The source that `sweep`'s arguments name. `sizes` are users, rx_antennas and tx_antennas."""
    if channel is None:
        if missing := [name for name, value in (sizes | {"draws": draws}).items() if value is None]:
            raise ValueError(f"Random draws need {', '.join(missing)}. Or pass your own channel.")
        users = checks.as_count("users", sizes["users"])
        rx, tx = (padding.per_user(n, sizes[n], users) for n in ("rx_antennas", "tx_antennas"))
        return RandomDraws(seed, rx, tx, checks.as_count("draws", draws))

    require_channel(channel)
    if extra := [name for name, value in sizes.items() if value is not None]:
        raise ValueError(f"The channel has its own sizes: leave out {', '.join(extra)}.")
    if checks.is_traced(channel):
        raise ValueError("sweep cannot run under jit, vmap or grad. Call design_beams there.")
    batch = channel.batch_shape
    available = math.prod(batch)
    count = checks.as_count("draws", available if draws is None else draws)
    if count > available:
        raise ValueError(f"draws is {count}, but the channel has only {available}. Ask for fewer.")

    def flattened(leaf: Array) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return np.asarray(leaf, dtype).reshape(available, *leaf.shape[len(batch) :])[:count]

    return GivenDraws(jax.tree.map(flattened, channel), batch, count)


def checked_seed(seed: Any) -> int:
    """A seed of at most 32 bits: in single precision JAX would drop the rest."""
    if checks.as_count("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return int(seed)


@partial(jax.jit, static_argnums=(2, 3))
def _draw(key: Array, indices: Array, rx: padding.Counts, tx: padding.Counts) -> Channel:
    def one(index: Array) -> Channel:
        return random_channel(jax.random.fold_in(key, index), len(rx), rx, tx, snr_db=0, k_factor=1)

    return jax.vmap(one)(indices)
