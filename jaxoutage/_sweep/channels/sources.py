"""Where a sweep's channel draws come from: a seed, pilots, or the user's own `Channel`.

Every source has the same members:

- `draws` is the number of draws.
- `shapes` is a `Channel` that holds the shapes and types of one draw's arrays, but no numbers.
- `take(indices)` is the `Channel` of those draws. Draws from pilots also take the pilot settings.
- `require(grid)` refuses settings that mean nothing for these draws.
- `settings()` records the source in the results.
"""

import hashlib
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._design.public.least_power import require_noise
from jaxoutage._model import pilots, repeated
from jaxoutage._model.channel import SIGNALS, Channel, require_channel
from jaxoutage._model.draws import calibrate, checked_links, random_channel
from jaxoutage._numerics import checks
from jaxoutage._sweep.channels.grid import PILOT_SETTINGS, RELATIVE, Grid, require_one_of

# A digest reads about this much of an array at a time.
_DIGEST_BYTES = 2**24
_NEEDS_R = "applies only to estimates from pilots. Pass the correlations R, and no channel."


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
        _refuse(grid, PILOT_SETTINGS, _NEEDS_R)
        for variance, relative in RELATIVE.items():
            require_one_of(grid, relative, variance)

    def settings(self) -> dict[str, Any]:
        return {"channel": "random", "path_loss_db": self.path_loss_db, "normalize": self.normalize}


class GivenDraws(NamedTuple):
    """The first draws of the user's channel, counted along its batch axes in C order.

    The channel is held in NumPy arrays, and is not flattened, since that could copy a correlation
    that draws share.
    """

    shapes: Channel
    draws: int
    channel: Channel
    batch_shape: checks.Shape  # as the user gave it

    def take(self, indices: np.ndarray) -> Channel:
        return self.channel[np.unravel_index(indices, self.channel.batch_shape)]

    def require(self, grid: Grid) -> None:
        _refuse(grid, PILOT_SETTINGS, _NEEDS_R)
        # These raise an error that names the fault, where a compiled program could only give NaN.
        calibrate(self.channel, **{n: grid[n][0] for n in RELATIVE.values() if n in grid})
        if "target_rate" in grid and grid.keys().isdisjoint(("snr_db", "noise_var")):
            require_noise(self.channel.noise_var)

    def settings(self) -> dict[str, Any]:
        return {"channel": self.digest(), "batch_shape": self.batch_shape}

    def digest(self, every_copy: bool = False) -> str:
        arrays = {path[0].name: leaf for path, leaf in jax.tree.leaves_with_path(self.channel)}
        return _digest(arrays, self.channel.batch_shape, self.draws, every_copy)


class PilotDraws(NamedTuple):
    """The draws of `estimated_channel(jax.random.key(seed), R, ...)`, at any pilot settings."""

    shapes: Channel
    draws: int
    white: RandomDraws  # the random numbers, which are the same at every grid point
    R: np.ndarray  # with at least one batch axis. A single set of matrices serves all draws
    first_users: tuple[int, ...]  # for each user, the first user with the same pilot
    # Computing an estimator takes longer than a design, so the latest is cached for each setting.
    estimators: dict[Any, tuple[np.ndarray, pilots.Estimator]]

    def take(self, indices: np.ndarray, pilot_snr: Any = (), ageing: Any = (1,)) -> Channel:
        is_shared, point = self.R.size == math.prod(self.R.shape[-4:]), (pilot_snr, ageing)
        rows = np.zeros(1, int) if is_shared else indices
        if point not in self.estimators or not np.array_equal(self.estimators[point][0], rows):
            R = self.R[np.unravel_index(rows, self.R.shape[:-4])]
            snr, rho = (np.array(x, checks.real_dtype()) for x in point)
            found = pilots.estimator(R, snr, rho, self.first_users)
            self.estimators[point] = rows, jax.device_get(found)
        found, white = self.estimators[point][1], jax.device_get(self.white.take(indices))
        estimate = found.estimates(white.estimate, self.first_users)
        errors = (np.broadcast_to(x, indices.shape + x.shape[1:]) for x in found[1:])
        static = static_fields(white).values()
        return Channel._unchecked(estimate, white.noise_var, *errors, None, *static)

    def require(self, grid: Grid) -> None:
        cure = "does not apply to estimates from pilots. Give noise_var and pilot_snr instead."
        _refuse(grid, ("snr_db", "k_factor", "error_var", "correlation"), cure)
        require_one_of(grid, "pilot_snr")
        require_one_of(grid, "noise_var")

    def settings(self) -> dict[str, Any]:
        batch = self.R.shape[:-4]
        digest = _digest({"R": self.R}, batch, min(self.draws, math.prod(batch)))
        return {"channel": "from pilots", "R": digest, "pilots": self.first_users}


Source = RandomDraws | GivenDraws | PilotDraws


def checked_source(channel: Any, seed: int, draws: Any, signal: Any, **links: Any) -> Source:
    """The source that `sweep`'s arguments describe. `links` are those that describe new draws."""
    if signal is not None:
        checks.require_choice("signal", signal, SIGNALS)
    if checks.is_traced((channel, links.get("R"))):
        raise ValueError("sweep cannot run under jit, vmap or grad. Call design_beams there.")
    links["normalize"] = None if links["normalize"] else False
    given = {name: value for name, value in links.items() if value is not None}
    if channel is not None:
        require_channel(channel)
        _refuse(given, given, "describes new draws, but the channel has its own: leave out {}.")
        return _given_draws(channel, draws, signal)
    if "R" in given:
        sizes = given.keys() - {"R", "pilots", "serving"}
        _refuse(given, sizes, "describes random draws, but R has its own links: leave out {}.")
        return _pilot_draws(seed, draws, signal, links["R"], links["pilots"], links["serving"])
    _refuse(given, ("pilots",), _NEEDS_R)
    if "users" not in given and np.ndim(links["serving"]) == 1:
        given["users"] = len(links["serving"])
    missing = [name for name in ("users", "rx_antennas", "tx_antennas") if name not in given]
    if missing := missing + ["draws"] * (draws is None):
        raise ValueError(f"Random draws need {', '.join(missing)}. Or pass your own channel.")
    normalize = given.pop("normalize", True)
    shapes, loss = random_links(signal=signal, **{"serving": None, "path_loss_db": None} | given)
    return RandomDraws(shapes, checks.as_count("draws", draws), seed, loss, normalize)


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


def _given_draws(channel: Channel, draws: Any, signal: str | None) -> GivenDraws:
    if signal not in (None, channel.signal):
        channel = channel._replace_unchecked(signal=str(signal))
    batch = channel.batch_shape
    count = _checked_draws(draws, batch, "the channel")

    def on_host(leaf: Array) -> np.ndarray:
        once = np.asarray(repeated.distinct(leaf), jax.dtypes.canonicalize_dtype(leaf.dtype))
        whole = np.broadcast_to(once, leaf.shape if batch else (1, *leaf.shape))
        return whole[: -(-count // math.prod(batch[1:]))]

    held = jax.tree.map(on_host, channel)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[len(batch) or 1 :], x.dtype), held)
    return GivenDraws(shapes, count, held, batch)


def _pilot_draws(seed: int, draws: Any, signal: Any, R: Any, sent: Any, serving: Any) -> PilotDraws:
    R, first_users, serving = pilots.checked_cells(R, sent, serving)
    users, transmitters, _, antennas = R.shape[-4:]
    if math.prod(R.shape[:-4]) != 1:
        draws = _checked_draws(draws, R.shape[:-4], "R")
    elif draws is None:
        raise ValueError("Estimates from pilots need draws, unless R has a batch axis of them.")
    links = {"users": users, "rx_antennas": 1, "tx_antennas": (antennas,) * transmitters}
    white, _ = random_links(signal=signal or "true", serving=serving, path_loss_db=None, **links)
    arrays = (*jax.tree.leaves(white), jax.ShapeDtypeStruct(R.shape[-4:], R.dtype), None)
    shapes = Channel._unchecked(*arrays, *static_fields(white).values())
    source = RandomDraws(white, checks.as_count("draws", draws), seed, None, False)
    return PilotDraws(shapes, source.draws, source, np.asarray(R)[None], first_users, {})


def _checked_draws(draws: Any, batch: checks.Shape, owner: str) -> int:
    available = math.prod(batch)
    count = checks.as_count("draws", available if draws is None else draws)
    if count > available:
        raise ValueError(f"draws is {count}, but {owner} has only {available}. Ask for fewer.")
    return count


def _refuse(given: dict[str, Any], names: Any, reason: str) -> None:
    """Raise if any of `names` is in `given`.

    The message is the first such name followed by `reason`, in which {} stands for all of them.
    """
    if extra := [name for name in given if name in names]:
        raise ValueError(f"{extra[0]} {reason.format(', '.join(extra))}")


def _digest(arrays: Any, batch: checks.Shape, draws: int, every_copy: bool = False) -> str:
    """The SHA-256 of the first draws of arrays that are given by name.

    Of a large array that repeats its matrices, only one copy is read, unless `every_copy` is set.
    """
    digest = hashlib.sha256()
    for name, array in arrays.items():
        one, once = array[(0,) * len(batch)], repeated.distinct(array)
        digest.update(f"{name}{(draws, *one.shape)}".encode())
        if repeated.is_worth_sharing(once, array.shape) and not every_copy:
            digest.update(str(once.shape).encode() + once.tobytes())
            continue
        for start in range(0, draws, step := max(1, _DIGEST_BYTES // one.nbytes)):
            rows = np.unravel_index(np.arange(start, min(start + step, draws)), batch)
            digest.update(np.ascontiguousarray(array[rows]).data)
    return f"sha256:{digest.hexdigest()}"


@partial(jax.jit, static_argnums=(3, 4))
def _draw(seed: Array, indices: Array, loss: Any, links: Any, normalize: bool) -> Channel:
    given: Any = dict(links, snr_db=0, k_factor=1, path_loss_db=loss, normalize=normalize)
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(seed)))(indices)
    return jax.vmap(lambda key: random_channel(key, len(given["serving"]), **given))(keys)
