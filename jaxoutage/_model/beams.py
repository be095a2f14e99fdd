"""Transmit and receive beams, and the checks that they fit a channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import padding
from jaxoutage._model.batched import Batched
from jaxoutage._model.channel import Channel, all_in_draw, require_channel
from jaxoutage._numerics import checks, host


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Beams(Batched):
    """One transmit and one receive beam for each stream, as columns.

    The squared norm of a transmit column is that stream's power, so a column of zeros switches the
    stream off. The scale of a receive column does not matter. The beams `tx[..., k, :, :]` carry
    user k's streams, and are sent by the transmitter that serves user k.

    Args:
        tx: [..., K, Nt, d], or a list of K matrices of unequal size, which are padded with zeros.
        rx: [..., K, Nr, d], or such a list.
    """

    tx: Array
    rx: Array

    _arrays = ("tx", "rx")

    def __init__(self, tx: ArrayLike | Sequence[Any], rx: ArrayLike | Sequence[Any]) -> None:
        send, receive = _checked_columns("tx", tx, "Nt"), _checked_columns("rx", rx, "Nr")
        if (send.shape[-3], send.shape[-1]) != (receive.shape[-3], receive.shape[-1]):
            raise ValueError(
                f"tx {send.shape} and rx {receive.shape} must have the same numbers of users and "
                "streams: [..., K, Nt, d] and [..., K, Nr, d]."
            )
        batch = checks.common_batch(tx=send.shape[:-3], rx=receive.shape[:-3])
        self._fill(*(host.broadcast(x, batch + x.shape[-3:]) for x in (send, receive)))

    @property
    def batch_shape(self) -> checks.Shape:
        """The leading axes, `...` in the shapes of the fields."""
        return self.tx.shape[:-3]

    def _describe(self) -> str:
        users, nt, streams = self.tx.shape[-3:]
        return (
            f"users={users}, rx_antennas={self.rx.shape[-2]}, tx_antennas={nt}, streams={streams}"
        )


def require_match(channel: Channel, beams: Any, name: str = "beams") -> checks.Shape:
    """Check that the beams fit the channel, and return the batch shape of the two together."""
    require_channel(channel)
    if not isinstance(beams, Beams):
        raise ValueError(
            f"{name} must be Beams, not {type(beams).__name__}: pass Beams(tx, rx) or design.beams."
        )
    users, _, nr, nt = channel.estimate.shape[-4:]
    if beams.tx.shape[-3:-1] != (users, nt) or beams.rx.shape[-3:-1] != (users, nr):
        raise ValueError(
            f"{name} has tx {beams.tx.shape} and rx {beams.rx.shape}, but this channel needs "
            f"[..., {users}, {nt}, d] and [..., {users}, {nr}, d]."
        )
    stream_counts(channel, beams.tx.shape[-1], each=False)
    return checks.common_batch(**{"channel": channel.batch_shape, name: beams.batch_shape})


def stream_counts(channel: Channel, streams: Any, each: bool = True) -> padding.Counts:
    """Each user's number of streams, which may not exceed min(Nr, Nt) on its serving link.

    Without `each`, the limit is the largest of any user's. That suits padded beams, in which every
    user has as many columns as the largest.
    """
    counts = padding.per_user("streams", streams, channel.users)
    limits = list(map(min, channel.rx_antennas, serving_antennas(channel)))
    for user, (count, limit) in enumerate(zip(counts, limits, strict=True)):
        if count > (limit if each else max(limits)):
            raise ValueError(
                f"streams is {count}, above min(Nr, Nt) = {limit} for user {user}. Use fewer "
                "streams" + (", or give each user's own number." if len(set(limits)) > 1 else ".")
            )
    return counts


def serving_antennas(channel: Channel) -> padding.Counts:
    """For each user, the antennas of the transmitter that serves it."""
    return tuple(channel.tx_antennas[transmitter] for transmitter in channel.serving)


def screen_beams(channel: Channel, beams: Beams) -> tuple[Beams, Array]:
    """The beams with zeros at padded antennas and in invalid draws, and the mask of valid draws."""
    valid = all_in_draw(beams.tx.ndim - 3, jnp.isfinite(beams.tx), jnp.isfinite(beams.rx))
    keep = valid[..., None, None, None]
    tx_present = padding.mask(channel.tx_antennas)[list(channel.serving)]
    tx = jnp.where(keep & tx_present[..., None], beams.tx, 0)
    rx = jnp.where(keep & padding.mask(channel.rx_antennas)[..., None], beams.rx, 0)
    return Beams._unchecked(tx, rx), valid


def _checked_columns(name: str, value: Any, antennas: str) -> Any:
    matrices = value if isinstance(value, list | tuple) else ()
    if len({checks.as_complex(name, matrix).shape for matrix in matrices}) > 1:
        value = padding.pad_users(name, value)
    columns = checks.as_complex(name, value)
    if columns.ndim < 3 or 0 in columns.shape[-3:]:
        raise ValueError(
            f"{name} has shape {columns.shape}, but must be [..., K, {antennas}, d]. "
            f"For one stream, pass {name}[..., None]."
        )
    checks.require(name, columns, np.isfinite, "finite (no NaN or infinity)")
    return columns
