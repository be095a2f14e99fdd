"""Where a study's draws come from: the user's arrays, or a function of a key.

Both kinds have the same members:

- `draws` is the number of draws, and `names` are the settings that they depend on.
- `take(indices, point)` gives those draws, in NumPy arrays.
- `draw_bytes(point)` is the size of one draw.
- `record(draws)` identifies the first draws in a file.
"""

import hashlib
import math
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxoutage._model.batched import Batched
from jaxoutage._numerics import checks, dispatch
from jaxoutage._sweep.labels import describe_settings
from jaxoutage._sweep.plan import spans
from jaxoutage._sweep.studies.grid import Function, Grid

# A digest reads about this much of an array at a time.
_DIGEST_BYTES = 2**24
# Keys are made this many at a time, so that one small program serves any number of them.
_KEYS_AT_ONCE = 256


class GivenData:
    """The first draws of a pytree of arrays."""

    names: tuple[str, ...] = ()

    def __init__(self, data: Any, draws: Any) -> None:
        self._data = _as_arrays("data", data)
        leaves = jax.tree.leaves_with_path(self._data)
        if not leaves:
            raise ValueError("data must hold arrays, or be a function draw(key, **settings).")
        if isinstance(data, Batched) and not data.batch_shape:
            raise ValueError("data is a single draw, but needs a first axis of draws.")
        self._available = next((len(leaf) for _, leaf in leaves if leaf.ndim), 0)
        for path, leaf in leaves:
            if leaf.shape[:1] != (self._available,):
                raise ValueError(
                    f"data{jax.tree_util.keystr(path)} has shape {leaf.shape}, but every array in "
                    "data needs a first axis of draws, of the same length. Use a value that all "
                    "draws share directly in the methods, or make it a setting of grid."
                )
        self.draws = checks.as_count("draws", self._available if draws is None else draws)
        if self.draws > self._available:
            raise ValueError(
                f"draws is {draws}, but data has only {self._available}. Ask for fewer."
            )

    def take(self, indices: np.ndarray, point: dict[str, Any]) -> Any:
        return jax.tree.map(lambda leaf: leaf[indices], self._data)

    def draw_bytes(self, point: dict[str, Any]) -> int:
        return _bytes(self._data) // self._available

    def record(self, draws: int) -> str:
        if draws > self._available:
            return f"only {self._available} draws (to use fewer, pass them all and set draws)"
        digest = hashlib.sha256()
        for path, leaf in jax.tree.leaves_with_path(self._data):
            digest.update(f"{jax.tree_util.keystr(path)}{leaf.dtype}{leaf.shape[1:]}".encode())
            for part in spans(0, draws, max(1, _DIGEST_BYTES // max(1, _bytes(leaf[:1])))):
                digest.update(_plain(leaf[part.start : part.stop]).tobytes())
        return f"sha256:{digest.hexdigest()}"


class DrawnData:
    """The draws of a function `draw(key, **settings)`.

    The function runs under `vmap` if it can, which is hundreds of times faster than one call for
    each draw. It is not jitted, since each value of a setting would then compile anew.
    """

    def __init__(self, draw: Function, draws: Any, seed: int) -> None:
        if draws is None:
            raise ValueError("data is a function, so say how many draws to make, as in draws=1000.")
        self.names, self.draws = draw.names, checks.as_count("draws", draws)
        self._draw, self._seed = draw, seed
        self._is_batched: dict[Any, bool] = {}  # for each choice of its settings
        self.width = 1  # `vmap` always gets this many keys, since each new size compiles

    def take(self, indices: np.ndarray, point: dict[str, Any]) -> Any:
        point = {name: point[name] for name in self.names}
        if (settings := tuple(point.values())) not in self._is_batched:
            self._is_batched[settings] = self._can_batch(point)
        if self._is_batched[settings]:
            return self._batched(indices, point)
        each = [self._one(index, point) for index in indices]
        try:
            return jax.tree.map(_stacked, *each)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"draw must give the same shapes for every key, but does not"
                f"{describe_settings(point)}: {error} Pad them, or make the size a setting of grid."
            ) from None

    def draw_bytes(self, point: dict[str, Any]) -> int:
        point = {name: point[name] for name in self.names}
        try:  # this makes no array, which might not fit
            draw = partial(self._draw, point=point, draws=[0])
            return _bytes(jax.eval_shape(lambda: draw(jax.random.key(0))))
        except Exception:
            return _bytes(self._one(0, point))

    def record(self, draws: int) -> str:
        return "a function"

    def _can_batch(self, point: dict[str, Any]) -> bool:
        """Whether `vmap` gives true draws. Whatever Python computes under it, all draws share."""
        indices = np.arange(self.width)
        try:
            first, again = (self._batched(indices, point) for _ in range(2))
        except Exception:  # if that was the function's own fault, the next call raises it again
            pass
        else:
            # Draws that are all equal may be a fallback, from code that caught a tracing error.
            if _same(first, again) and not _same(*(_rows(first, s) for s in np.s_[1:, :-1])):
                return True
        if not _same(self._one(0, point), self._one(0, point)):
            raise ValueError(
                "draw gives another result each time that it gets the same key, so the methods "
                "could not share its draws. Take all its random numbers from the key. For NumPy, "
                "use np.random.default_rng(np.asarray(jax.random.key_data(key)))."
            )
        return False

    def _batched(self, indices: np.ndarray, point: dict[str, Any]) -> Any:
        keys = keys_of(self._seed, np.resize(indices, max(self.width, len(indices))))
        drawn = jax.vmap(partial(self._draw, point=point, draws=indices))(keys)
        return _rows(_as_arrays("draw(key)", drawn), slice(len(indices)))

    def _one(self, index: int, point: dict[str, Any]) -> Any:
        key = keys_of(self._seed, np.array(index))
        return _as_arrays("draw(key)", self._draw(key, point=point, draws=[index]))


Data = GivenData | DrawnData


def checked_data(data: Any, draws: Any, seed: int, grid: Grid) -> Data:
    if callable(data):
        return DrawnData(Function("draw", data, ("key",), grid), draws, seed)
    return GivenData(data, draws)


@dispatch.own_settings()
def keys_of(seed: int, indices: np.ndarray, branch: int = 0) -> Array:
    """`fold_in(root, i)` for each index. The root is the seed's key, or a branch of it above 0."""
    flat = np.resize(indices.astype(np.uint32), (-(-indices.size // _KEYS_AT_ONCE), _KEYS_AT_ONCE))
    words: Any = np.concatenate(
        [_key_words(np.uint32(seed), np.uint32(branch), row) for row in flat]
    )
    return jax.random.wrap_key_data(words[: indices.size].reshape(*indices.shape, -1))


def copied(tree: Any) -> Any:
    """A copy of the NumPy arrays, so that what one function changes in place reaches no other."""
    if type(tree) is dict:  # JAX would sort its keys
        return {name: copied(value) for name, value in tree.items()}
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


@jax.jit
def _key_words(seed: Array, branch: Array, indices: Array) -> Array:
    # Branches count down from the largest index, which no draw has.
    root = jax.random.key(seed)
    root = jax.lax.select(branch > 0, jax.random.fold_in(root, ~branch), root)
    return jax.random.key_data(jax.vmap(partial(jax.random.fold_in, root))(indices))


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_arrays(name: str, tree: Any) -> Any:
    def as_array(path: Any, leaf: Any) -> Any:
        if _is_key(leaf):
            return leaf
        return np.asarray(checks.as_numbers(f"{name}{jax.tree_util.keystr(path)}", leaf))

    return jax.tree.map_with_path(as_array, tree)


def _plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _stacked(*leaves: Any) -> Any:
    return (jax.numpy if _is_key(leaves[0]) else np).stack(leaves)


def _rows(tree: Any, which: slice) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], tree)


def _same(first: Any, second: Any) -> bool:
    first, second = ([_plain(x).tobytes() for x in jax.tree.leaves(t)] for t in (first, second))
    return bool(first == second)


def _bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
