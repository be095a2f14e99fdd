"""Where a sweep's draws come from: a seed, or the user's own channel."""

import dataclasses
import hashlib
import math
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxoutage._design.public import least_power
from jaxoutage._model import padding
from jaxoutage._model.channel import SIGNALS, Channel, require_channel
from jaxoutage._model.draws import calibrate, checked_links, random_channel
from jaxoutage._numerics import checks


class ChannelSizes(NamedTuple):
    """The static fields of a `Channel`."""

    rx_antennas: padding.Counts
    tx_antennas: padding.Counts
    serving: padding.Counts
    signal: str

    @property
    def users(self) -> int:
        return len(self.rx_antennas)

    def settings(self) -> dict[str, Any]:
        are_pairs = self.serving == tuple(range(len(self.tx_antennas)))
        return {
            "users": self.users,
            **self._asdict(),
            "serving": None if are_pairs else self.serving,
        }


class RandomDraws(NamedTuple):
    """The draws of `random_channel(jax.random.key(seed), ...)` at SNR 0 dB and K factor 1."""

    layout: ChannelSizes
    draws: int
    seed: int
    path_loss_db: np.ndarray | None
    normalize: bool

    def take(self, indices: np.ndarray) -> Channel:
        loss = self.path_loss_db
        return _draw(np.uint32(self.seed), indices, loss, self.layout, self.normalize)

    def settings(self) -> dict[str, Any]:
        loss = None if self.path_loss_db is None else self.path_loss_db.tolist()
        return {"channel": "random", "path_loss_db": loss, "normalize": self.normalize}


class GivenDraws(NamedTuple):
    """The first draws of a channel whose batch axes are flattened into one, on the host."""

    layout: ChannelSizes
    draws: int
    channel: Channel
    batch_shape: checks.Shape

    def take(self, indices: np.ndarray) -> Channel:
        return self.channel[indices]

    def settings(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for path, leaf in jax.tree.leaves_with_path(self.channel):
            digest.update(f"{path[0].name}{leaf.shape}".encode())
            digest.update(np.ascontiguousarray(leaf).data)
        return {"channel": f"sha256:{digest.hexdigest()}", "batch_shape": self.batch_shape}


Source = RandomDraws | GivenDraws


def checked_source(channel: Any, seed: int, draws: Any, signal: Any, **layout: Any) -> Source:
    """The source that `sweep`'s arguments name. `layout` holds those for random draws alone."""
    if signal is not None:
        checks.require_choice("signal", signal, SIGNALS)
    if channel is None:
        return _random_draws(seed, draws, signal=signal, **layout)

    require_channel(channel)
    layout["normalize"] = None if layout["normalize"] else False
    if extra := [name for name, value in layout.items() if value is not None]:
        raise ValueError(f"The channel has its own sizes and links: leave out {', '.join(extra)}.")
    if checks.is_traced(channel):
        raise ValueError("sweep cannot run under jit, vmap or grad. Call design_beams there.")
    if signal not in (None, channel.signal):
        channel = dataclasses.replace(channel, signal=signal)
    batch = channel.batch_shape
    available = math.prod(batch)
    count = checks.as_count("draws", available if draws is None else draws)
    if count > available:
        raise ValueError(f"draws is {count}, but the channel has only {available}. Ask for fewer.")
    own = ChannelSizes(*(getattr(channel, name) for name in ChannelSizes._fields))
    return GivenDraws(own, count, jax.tree.map(lambda x: x[:count], flattened(channel)), batch)


def flattened(channel: Channel) -> Channel:
    """With one batch axis, in NumPy arrays."""
    batch = channel.batch_shape

    def flatten(leaf: Array) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return np.asarray(leaf, dtype).reshape(math.prod(batch), *leaf.shape[len(batch) :])

    return jax.tree.map(flatten, channel)


def require_estimates(source: Source, grid: dict[str, np.ndarray]) -> None:
    """Refuse an SNR or K factor where it means nothing. A compiled program could only give NaN."""
    relative = {name: grid[name][0] for name in ("snr_db", "k_factor") if name in grid}
    if isinstance(source, GivenDraws):
        calibrate(source.channel, **relative)


def require_noise(source: Source, grid: dict[str, np.ndarray]) -> None:
    """Refuse to seek the least power without noise, where any power that works can be halved."""
    if "snr_db" in grid:
        checks.require("snr_db", grid["snr_db"], np.isfinite, "finite for a least power to exist")
    else:
        noise = (
            grid["noise_var"] if "noise_var" in grid else cast(GivenDraws, source).channel.noise_var
        )
        least_power.require_noise(noise)


def checked_seed(seed: Any) -> int:
    """A seed of at most 32 bits: in single precision JAX would drop the rest."""
    if checks.as_count("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return int(seed)


def random_links(
    *,
    users: Any,
    rx_antennas: Any,
    tx_antennas: Any,
    serving: Any,
    path_loss_db: Any,
    signal: Any,
) -> tuple[ChannelSizes, np.ndarray | None]:
    """The links that `random_channel` would draw, and their path loss [K, L]."""
    rx_counts, tx_counts, served_by, loss = checked_links(
        users, rx_antennas, tx_antennas, serving, path_loss_db
    )
    layout = ChannelSizes(rx_counts, tx_counts, served_by, str(signal or "estimated"))
    if loss.ndim > 2:
        raise ValueError(
            f"path_loss_db has shape {loss.shape}, but must be [K, L], the same in every draw. "
            "To vary it, draw the channels with random_channel and pass them."
        )
    links = (len(rx_counts), len(tx_counts))
    return layout, None if path_loss_db is None else np.broadcast_to(loss, links)


def _random_draws(seed: int, draws: Any, **given: Any) -> RandomDraws:
    if given["users"] is None and np.ndim(given["serving"]) == 1:
        given["users"] = len(given["serving"])
    needed = {name: given[name] for name in ("users", "rx_antennas", "tx_antennas")}
    if missing := [name for name, value in (needed | {"draws": draws}).items() if value is None]:
        raise ValueError(f"Random draws need {', '.join(missing)}. Or pass your own channel.")
    normalize = bool(given.pop("normalize"))
    layout, loss = random_links(**given)
    return RandomDraws(layout, checks.as_count("draws", draws), seed, loss, normalize)


@partial(jax.jit, static_argnums=(3, 4))
def _draw(seed: Array, indices: Array, loss: Any, layout: ChannelSizes, normalize: bool) -> Channel:
    def one(index: Array) -> Channel:
        key = jax.random.fold_in(jax.random.key(seed), index)
        fading: dict[str, Any] = {"path_loss_db": loss, "normalize": normalize}
        return random_channel(key, layout.users, **layout._asdict(), snr_db=0, k_factor=1, **fading)

    return jax.vmap(one)(indices)
