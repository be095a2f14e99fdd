"""The interference channel and what is known of its errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import padding
from jaxoutage._model.batched import Batched
from jaxoutage._numerics import checks
from jaxoutage._numerics.hermitian import is_semidefinite, require_semidefinite

_LINK_AXES = ("receiver", "transmitter")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Channel(Batched):
    """A K-user MIMO interference channel, known up to Gaussian errors.

    The link from transmitter i to receiver k is `estimate[k, i] + E`, with
    E = rx_corr^½ W tx_corr^½ and independent CN(0, `error_var[k, i]`) entries in W.

    Args:
        estimate: [..., K, K, Nr, Nt] amplitudes, receiver first. For users of unequal size, a
            K × K nested list of matrices (see `from_blocks`).
        noise_var: noise power at each receive antenna; broadcasts to [..., K].
        error_var: one value, or [..., K, K] with either axis full or 1. 0 is a known link.
        tx_corr: [Nt, Nt], or per link [..., K, K, Nt, Nt]. None is the identity.
        rx_corr: [Nr, Nr], or per link [..., K, K, Nr, Nr]. None is the identity.
        rx_antennas: each receiver's number of antennas, if `estimate` is padded.
        tx_antennas: each transmitter's, likewise.

    Every field is stored with the full batch shape, so `jax.vmap` and `channel[i]` always work.
    A correlation shared by all links is stored as [..., 1, 1, N, N].
    """

    estimate: Array
    noise_var: Array
    error_var: Array
    tx_corr: Array | None
    rx_corr: Array | None
    rx_antennas: tuple[int, ...]
    tx_antennas: tuple[int, ...]

    _arrays = ("estimate", "noise_var", "error_var", "tx_corr", "rx_corr")
    _static = ("rx_antennas", "tx_antennas")

    def __init__(
        self,
        estimate: ArrayLike | Sequence[Any],
        noise_var: ArrayLike | Sequence[Any],
        error_var: ArrayLike | Sequence[Any],
        tx_corr: ArrayLike | Sequence[Any] | None = None,
        rx_corr: ArrayLike | Sequence[Any] | None = None,
        *,
        rx_antennas: Sequence[int] | None = None,
        tx_antennas: Sequence[int] | None = None,
    ) -> None:
        if padding.is_ragged(estimate):
            padded = self.from_blocks(estimate, noise_var, error_var, tx_corr, rx_corr)
            vars(self).update(vars(padded))
            return
        links = _checked_estimate(estimate)
        users, _, nr, nt = links.shape[-4:]
        rx_counts = padding.antenna_counts("rx_antennas", rx_antennas, users, nr)
        tx_counts = padding.antenna_counts("tx_antennas", tx_antennas, users, nt)
        if min(rx_counts) < nr or min(tx_counts) < nt:
            links = links * padding.link_mask(rx_counts, tx_counts)

        noise = _checked_noise(noise_var, users)
        error = checks.as_real("error_var", error_var)
        checks.require("error_var", error, checks.is_nonnegative, "finite and not negative")
        error = checks.with_two_axes("error_var", error, (users, users), _LINK_AXES)
        tx = _checked_correlation("tx_corr", tx_corr, users, nt)
        rx = _checked_correlation("rx_corr", rx_corr, users, nr)
        batch = checks.common_batch(
            estimate=links.shape[:-4],
            noise_var=noise.shape[:-1],
            error_var=error.shape[:-2],
            tx_corr=() if tx is None else tx.shape[:-4],
            rx_corr=() if rx is None else rx.shape[:-4],
        )
        self._fill(
            jnp.broadcast_to(links, batch + links.shape[-4:]),
            jnp.broadcast_to(noise, (*batch, users)),
            jnp.broadcast_to(error, (*batch, users, users)),
            *(None if c is None else jnp.broadcast_to(c, batch + c.shape[-4:]) for c in (tx, rx)),
            rx_counts,
            tx_counts,
        )

    @classmethod
    def from_blocks(
        cls,
        estimate: Any,
        noise_var: ArrayLike | Sequence[Any],
        error_var: ArrayLike | Sequence[Any],
        tx_corr: Any = None,
        rx_corr: Any = None,
    ) -> "Channel":
        """A channel whose users each have their own numbers of antennas.

        `estimate[k][i]` is the matrix [..., Nr_k, Nt_i] from transmitter i to receiver k. A
        correlation is a list of K matrices, one for each transmitter (`tx_corr`) or receiver
        (`rx_corr`), or a K × K nested list with one for each link; None in it is the identity.
        Arrays are padded to the largest user. A padded antenna changes no result.
        """
        links, rx_counts, tx_counts = padding.pad_links(estimate)
        return cls(
            links,
            noise_var,
            error_var,
            padding.pad_correlation("tx_corr", tx_corr, tx_counts, link_axis=1),
            padding.pad_correlation("rx_corr", rx_corr, rx_counts, link_axis=0),
            rx_antennas=rx_counts,
            tx_antennas=tx_counts,
        )

    @property
    def batch_shape(self) -> checks.Shape:
        """The leading axes, `...` in the shapes of the fields."""
        return self.estimate.shape[:-4]

    @property
    def users(self) -> int:
        """K, the number of transmitter and receiver pairs."""
        return len(self.rx_antennas)

    def _describe(self) -> str:
        rx, tx = (n[0] if len(set(n)) == 1 else n for n in (self.rx_antennas, self.tx_antennas))
        errors = "white" if self.tx_corr is None and self.rx_corr is None else "correlated"
        return f"users={self.users}, rx_antennas={rx}, tx_antennas={tx}, errors={errors}"


def require_channel(channel: Any) -> None:
    if not isinstance(channel, Channel):
        raise ValueError(
            f"channel must be a Channel, not {type(channel).__name__}: "
            "build one with Channel(estimate, noise_var, error_var)."
        )


def screen_channel(channel: Channel) -> tuple[Channel, Array]:
    """The channel with its invalid draws zeroed, and the mask [...] of the valid ones.

    Masking the input, not only the result, keeps NaN out of gradients that draws share.
    """
    valid = (
        jnp.isfinite(channel.estimate).all((-4, -3, -2, -1))
        & checks.is_nonnegative(channel.noise_var).all(-1)
        & checks.is_nonnegative(channel.error_var).all((-2, -1))
    )
    for correlation in (channel.tx_corr, channel.rx_corr):
        if correlation is not None:
            valid &= is_semidefinite(correlation).all((-2, -1))

    def blank(leaf: Array) -> Array:
        return jnp.where(jnp.expand_dims(valid, tuple(range(valid.ndim, leaf.ndim))), leaf, 0)

    return jax.tree.map(blank, channel), valid


def _checked_estimate(estimate: Any) -> Any:
    links = checks.as_complex("estimate", estimate)
    if links.ndim < 4 or links.shape[-4] != links.shape[-3] or 0 in links.shape[-4:]:
        raise ValueError(
            f"estimate has shape {links.shape}, but must be [..., K, K, Nr, Nt]: receiver, "
            "transmitter, receive antenna, transmit antenna. One user is estimate[None, None]."
        )
    checks.require("estimate", links, np.isfinite, "finite (no NaN or infinity)")
    return links


def _checked_noise(noise_var: Any, users: int) -> Any:
    noise = checks.as_real("noise_var", noise_var)
    if noise.ndim and noise.shape[-1] not in (1, users):
        raise ValueError(
            f"noise_var has shape {noise.shape}, but its last axis must be the {users} receivers, "
            "or 1. Pass noise_var[:, None] for one value per draw."
        )
    checks.require("noise_var", noise, checks.is_nonnegative, "finite and not negative")
    return noise


def _checked_correlation(name: str, value: Any, users: int, antennas: int) -> Any:
    if value is None:
        return None
    matrix = checks.as_complex(name, value)
    if matrix.shape[-2:] != (antennas, antennas):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must end in ({antennas}, {antennas}) to match "
            "the antennas of estimate."
        )
    if matrix.ndim == 3:
        raise ValueError(
            f"{name} has one leading axis, {matrix.shape}, which could run over receivers or "
            f"transmitters. Pass {name}[:, None] for one matrix per receiver, {name}[None, :] for "
            f"one per transmitter, or {name}[:, None, None] for a batch."
        )
    if any(size not in (1, users) for size in matrix.shape[-4:-2]):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but its link axes must be ({users}, {users}), "
            "each full or 1."
        )
    require_semidefinite(name, matrix)
    return matrix[None, None] if matrix.ndim == 2 else matrix
