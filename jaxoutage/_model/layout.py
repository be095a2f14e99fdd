"""Which antennas and streams exist, and who serves whom."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._model import padding
from jaxoutage._model.channel import Channel

# A cell counts as large once its number of users times its number of antennas reaches this.
_LARGE_CELL = 256


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The part of a problem that fixes its program: the sizes, who serves whom, and the signal.

    Streams are listed either by user, [K, d, ...], or by transmitter, [L, n, ...], where n is d
    times the most users that one transmitter serves. Both are padded with zeros.
    """

    tx_antennas: padding.Counts  # of each transmitter
    rx_antennas: padding.Counts
    streams: padding.Counts
    serving: padding.Counts
    signal: str

    @classmethod
    def of(cls, channel: Channel, streams: padding.Counts) -> "Layout":
        return cls(
            channel.tx_antennas, channel.rx_antennas, streams, channel.serving, channel.signal
        )

    @property
    def cells(self) -> list[list[int]]:
        """The users of each transmitter."""
        return [
            [user for user, serving in enumerate(self.serving) if serving == transmitter]
            for transmitter in range(len(self.tx_antennas))
        ]

    @property
    def streams_sent(self) -> padding.Counts:
        """How many streams each transmitter sends."""
        return tuple(sum(self.streams[user] for user in cell) for cell in self.cells)

    @property
    def live(self) -> np.ndarray:
        """[K, d, 1]: the streams that exist."""
        return padding.mask(self.streams)[..., None]

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """[K, d, N, 1] for each side: the entries of the beams that exist."""
        tx, rx = padding.mask(self.tx_antennas)[list(self.serving)], padding.mask(self.rx_antennas)
        live = self.live[:, :, None]
        return tx[:, None, :, None] & live, rx[:, None, :, None] & live

    @property
    def own(self) -> np.ndarray:
        """[K, d, L, n, 1]: true where user k's stream m is transmitter l's stream j."""
        users, count = len(self.streams), max(self.streams)
        same = np.eye(users * count, dtype=bool).reshape(users, count, users, count, 1)
        return np.moveaxis(self.by_transmitter(same), (0, 1), (2, 3))

    @property
    def channel_entries(self) -> int:
        """K·L·Nr·Nt, the measure of a draw's size."""
        links = len(self.rx_antennas) * len(self.tx_antennas)
        return links * max(self.tx_antennas) * max(self.rx_antennas)

    def lanes_within(self, entries: int) -> int:
        """How many lanes have about this many channel entries together.

        The answer is an odd multiple of 8, because a stride that is a power of two thrashes a
        CPU's cache. It is 1 for a large cell, whose matrices fill the vector units on their own.
        """
        users = max(map(len, self.cells))
        if users * max(self.tx_antennas) >= _LARGE_CELL:
            return 1
        return 8 * (entries // (8 * self.channel_entries * users) | 1)

    # The methods below use slices instead of index arrays. The derivative of indexing is a
    # scatter, which a GPU runs one complex number at a time.

    def by_transmitter(self, by_user: Any) -> Any:
        """[K, d, ...] to [L, n, ...]."""
        xp = np if isinstance(by_user, np.ndarray) else jnp
        order = self._users_in_order
        if order != list(range(len(by_user))):
            nobody = xp.zeros_like(by_user[0])
            by_user = xp.stack([nobody if user is None else by_user[user] for user in order])
        cells = len(self.tx_antennas)
        return by_user.reshape(cells, len(order) // cells * by_user.shape[1], *by_user.shape[2:])

    def by_user(self, by_transmitter: Array) -> Array:
        """[L, n, ...] to [K, d, ...]."""
        order, users = self._users_in_order, range(len(self.serving))
        count = by_transmitter.shape[1] * len(by_transmitter) // len(order)
        places = by_transmitter.reshape(len(order), count, *by_transmitter.shape[2:])
        return (
            places if order == list(users) else jnp.stack([places[order.index(k)] for k in users])
        )

    def of_serving(self, per_transmitter: Array) -> Array:
        """[L, ...] to [K, ...]: for each user, its transmitter's value."""
        if self.serving == tuple(range(len(per_transmitter))):
            return per_transmitter
        return jnp.stack([per_transmitter[transmitter] for transmitter in self.serving])

    def serving_links(self, per_link: Array) -> Array:
        """[K, L, ...] to [K, ...]."""
        if per_link.shape[1] == 1:
            return per_link[:, 0]
        return jnp.stack([per_link[link] for link in enumerate(self.serving)])

    @property
    def _users_in_order(self) -> list[int | None]:
        """The users, cell after cell. A smaller cell is padded with None."""
        size = max(map(len, self.cells))
        return [user for cell in self.cells for user in (*cell, *[None] * (size - len(cell)))]
