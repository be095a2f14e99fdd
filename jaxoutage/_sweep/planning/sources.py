"""Where a sweep's channel draws come from: a seed, or the user's own `Channel`.

Every source has the same members:

- `draws` is the number of draws.
- `shapes` is a `Channel` that holds the shapes and types of one draw's arrays, but no numbers.
- `take(indices)` is the `Channel` of those draws.
- `require(grid)` refuses settings that mean nothing for these draws.
- `settings()` records the source in the results.
"""

import dataclasses
import hashlib
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._design.public.least_power import require_noise
from jaxoutage._model.channel import SIGNALS, Channel, require_channel
from jaxoutage._model.draws import calibrate, checked_links, random_channel
from jaxoutage._numerics import checks
from jaxoutage._sweep.planning.grid import RELATIVE, Grid, require_one_of


class RandomDraws(NamedTuple):
    """The draws of `random_channel(jax.random.key(seed), ...)` at SNR 0 dB and K factor 1."""

    shapes: Channel
    draws: int
    seed: int
    path_loss_db: np.ndarray | None
    normalize: bool

    def take(self, indices: np.ndarray) -> Channel:
        links = tuple(static_fields(self.shapes).items())
        return _draw(np.uint32(self.seed), indices, self.path_loss_db, links, self.normalize)

    def require(self, grid: Grid) -> None:
        for variance, relative in RELATIVE.items():
            require_one_of(grid, relative, variance)

    def settings(self) -> dict[str, Any]:
        return {"channel": "random", "path_loss_db": self.path_loss_db, "normalize": self.normalize}


class GivenDraws(NamedTuple):
    """The first draws of the user's channel, in NumPy arrays with one batch axis."""

    shapes: Channel
    draws: int
    channel: Channel
    batch_shape: checks.Shape  # as the user gave it

    def take(self, indices: np.ndarray) -> Channel:
        return self.channel[indices]

    def require(self, grid: Grid) -> None:
        # These raise an error that names the fault, where a compiled program could only give NaN.
        calibrate(self.channel, **{n: grid[n][0] for n in RELATIVE.values() if n in grid})
        if "target_rate" in grid and grid.keys().isdisjoint(("snr_db", "noise_var")):
            require_noise(self.channel.noise_var)

    def settings(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for path, leaf in jax.tree.leaves_with_path(self.channel):
            digest.update(f"{path[0].name}{leaf.shape}".encode())
            digest.update(np.ascontiguousarray(leaf).data)
        return {"channel": f"sha256:{digest.hexdigest()}", "batch_shape": self.batch_shape}


Source = RandomDraws | GivenDraws


def checked_source(channel: Any, seed: int, draws: Any, signal: Any, **links: Any) -> Source:
    """The source that `sweep`'s arguments describe. `links` are the arguments of random draws."""
    if signal is not None:
        checks.require_choice("signal", signal, SIGNALS)
    if channel is None:
        return _random_draws(seed, draws, signal=signal, **links)

    require_channel(channel)
    links["normalize"] = None if links["normalize"] else False
    if extra := [name for name, value in links.items() if value is not None]:
        raise ValueError(f"The channel has its own sizes and links: leave out {', '.join(extra)}.")
    if checks.is_traced(channel):
        raise ValueError("sweep cannot run under jit, vmap or grad. Call design_beams there.")
    if signal not in (None, channel.signal):
        channel = dataclasses.replace(channel, signal=signal)
    batch, available = channel.batch_shape, math.prod(channel.batch_shape)
    count = checks.as_count("draws", available if draws is None else draws)
    if count > available:
        raise ValueError(f"draws is {count}, but the channel has only {available}. Ask for fewer.")

    def flatten(leaf: Array) -> np.ndarray:
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return array.reshape(available, *leaf.shape[len(batch) :])[:count]

    channel = jax.tree.map(flatten, channel)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), channel)
    return GivenDraws(shapes, count, channel, batch)


def checked_seed(seed: Any) -> int:
    """A seed of at most 32 bits. In single precision, JAX would drop any further ones."""
    if checks.as_count("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return int(seed)


def static_fields(channel: Channel) -> dict[str, Any]:
    """The channel's antennas, its serving transmitters and its signal."""
    return {name: getattr(channel, name) for name in Channel._static}


def random_links(*, signal: Any, **links: Any) -> tuple[Channel, np.ndarray | None]:
    """The shapes of a draw of `random_channel`, and its path loss [K, L] if it has one.

    `links` are the arguments of `checked_links`. Nothing is drawn, since it might not fit.
    """
    rx, tx, serving, loss = checked_links(**links)
    if loss.ndim > 2:
        raise ValueError(
            f"path_loss_db has shape {loss.shape}, but must be [K, L], the same in every draw. "
            "To vary it, draw the channels with random_channel and pass them."
        )
    sizes = (len(rx), len(tx))
    estimate = jax.ShapeDtypeStruct((*sizes, max(rx), max(tx)), jnp.result_type(complex))
    variances = (jax.ShapeDtypeStruct(sizes[:n], checks.real_dtype()) for n in (1, 2))
    static = (rx, tx, serving, str(signal or "estimated"))
    shapes = Channel._unchecked(estimate, *variances, None, None, *static)
    return shapes, None if links["path_loss_db"] is None else np.broadcast_to(loss, sizes)


def _random_draws(seed: int, draws: Any, normalize: Any, **links: Any) -> RandomDraws:
    if links["users"] is None and np.ndim(links["serving"]) == 1:
        links["users"] = len(links["serving"])
    needed = {name: links[name] for name in ("users", "rx_antennas", "tx_antennas")}
    if missing := [name for name, value in (needed | {"draws": draws}).items() if value is None]:
        raise ValueError(f"Random draws need {', '.join(missing)}. Or pass your own channel.")
    shapes, loss = random_links(**links)
    return RandomDraws(shapes, checks.as_count("draws", draws), seed, loss, bool(normalize))


@partial(jax.jit, static_argnums=(3, 4))
def _draw(seed: Array, indices: Array, loss: Any, links: Any, normalize: bool) -> Channel:
    given: Any = dict(links, snr_db=0, k_factor=1, path_loss_db=loss, normalize=normalize)
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(seed)))(indices)
    return jax.vmap(lambda key: random_channel(key, len(given["serving"]), **given))(keys)
