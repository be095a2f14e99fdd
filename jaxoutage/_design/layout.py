"""Which antennas and streams exist, and beams that respect that."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxoutage._design.geometry import normalize
from jaxoutage._model import padding
from jaxoutage._model.beams import stream_counts
from jaxoutage._model.channel import Channel, require_channel
from jaxoutage._outage.links import Vectors

# Side, user, stream, antenna and lane, packed into the 32 bits that a key can fold in.
_INDEX_STRIDES = 2 ** np.array([31, 25, 20, 12, 0], np.int64)


class Layout(NamedTuple):
    """Each user's numbers of antennas and streams. It is static under `jit`."""

    tx_antennas: padding.Counts
    rx_antennas: padding.Counts
    streams: padding.Counts

    @classmethod
    def checked(cls, channel: Channel, streams: object) -> "Layout":
        require_channel(channel)
        return cls(channel.tx_antennas, channel.rx_antennas, stream_counts(channel, streams))

    @property
    def live(self) -> np.ndarray:
        """[K, d, 1]: the streams that exist."""
        return padding.mask(self.streams)[..., None]

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """[K, d, N, 1] for each side: the entries of the beams that exist."""
        tx, rx = (padding.mask(n)[:, None, :, None] for n in (self.tx_antennas, self.rx_antennas))
        return tx & self.live[:, :, None], rx & self.live[:, :, None]

    def lanes_within(self, entries: int) -> int:
        """How many lanes have about this many channel entries together.

        The answer is an odd multiple of 8: a stride that is a power of two thrashes a CPU's cache.
        """
        each = len(self.streams) ** 2 * max(self.tx_antennas) * max(self.rx_antennas)
        return 8 * (entries // (8 * each) | 1)

    def masked(self, vectors: Vectors) -> Vectors:
        """The beams with zeros where an antenna or a stream does not exist."""
        sides = zip(vectors, self.entries, strict=True)
        return Vectors(*(side if mask.all() else side * mask for side, mask in sides))

    def random(self, key: Array, count: int) -> Vectors:
        """`count` lanes of unit beams. An entry depends on its indices, not on any padding."""
        tx, rx = self.entries
        indices = np.indices((2, *tx.shape[:2], max(tx.shape[2], rx.shape[2]), count))
        labels = np.tensordot(_INDEX_STRIDES, indices, 1).astype(np.uint32)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, labels.ravel())
        draws = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys).reshape(*labels.shape, 2)
        send, receive = lax.complex(draws[..., 0], draws[..., 1])
        vectors = Vectors(send[:, :, : tx.shape[2]], receive[:, :, : rx.shape[2]])
        return normalize(self.masked(vectors))
