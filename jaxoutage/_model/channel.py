"""The `Channel`: K users, L transmitters, and what is known of the links between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import fields, padding, repeated
from jaxoutage._model.batched import Batched
from jaxoutage._numerics import checks, host
from jaxoutage._numerics.hermitian import is_semidefinite

SIGNALS = ("estimated", "true")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Channel(Batched):
    """The MIMO links from L transmitters to K users, known up to Gaussian errors.

    User k hears transmitter l's beam v as `(estimate[k, l] + E) @ v`. The error is
    E = rx_corr^½ W tx_corr^½, where W has independent CN(0, `error_var[k, l]`) entries. By default
    transmitter k serves user k, which is the interference channel. For one base station, see
    `Channel.downlink`.

    Args:
        estimate: [..., K, L, Nr, Nt], complex amplitudes, with the receiver's axis first. For users
            of unequal size, give a K × L nested list of matrices, as for `from_blocks`.
        noise_var: the noise power at each receive antenna; broadcasts to [..., K].
        error_var: one value, or [..., K, L], where K or L may be 1. At 0 a link is known exactly.
        tx_corr: [Nt, Nt], or one for each link, [..., K, L, Nt, Nt]. None is the identity.
        rx_corr: [Nr, Nr], or one for each link, [..., K, L, Nr, Nr]. None is the identity.
        rx_antennas: each receiver's number of antennas, if `estimate` is padded with zeros.
        tx_antennas: each transmitter's number of antennas, if `estimate` is padded with zeros.
        serving: each user's transmitter, counted from 0. None is `range(K)`, and needs L = K.
        signal: what counts as a stream's signal. With "estimated", it is the part that arrives
            through the estimate, and the part that arrives through the error is interference. With
            "true", it is all that arrives, as for a receiver that knows its own link.

    Every array has the full batch shape, so `jax.vmap` and `channel[i]` always work. A correlation
    that all links share has the shape [..., 1, 1, N, N]. If draws share a correlation whose copies
    would take more than 32 MiB, it is a read-only NumPy view of a single copy.
    """

    estimate: Array
    noise_var: Array
    error_var: Array
    tx_corr: Array | None
    rx_corr: Array | None
    rx_antennas: tuple[int, ...]
    tx_antennas: tuple[int, ...]
    serving: tuple[int, ...]
    signal: str

    _arrays = ("estimate", "noise_var", "error_var", "tx_corr", "rx_corr")
    _static = ("rx_antennas", "tx_antennas", "serving", "signal")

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
        serving: Sequence[int] | None = None,
        signal: str = "estimated",
    ) -> None:
        if padding.is_ragged(estimate):
            padded = self.from_blocks(
                estimate, noise_var, error_var, tx_corr, rx_corr, serving=serving, signal=signal
            )
            vars(self).update(vars(padded))
            return
        checks.require_choice("signal", signal, SIGNALS)
        links = fields.checked_estimate(estimate, pairs=serving is None)
        users, transmitters, nr, nt = links.shape[-4:]
        served_by = fields.checked_serving(serving, users, transmitters)
        rx_counts = padding.antenna_counts("rx_antennas", rx_antennas, users, nr)
        tx_counts = padding.antenna_counts(
            "tx_antennas", tx_antennas, transmitters, nt, "transmitter"
        )
        if min(rx_counts) < nr or min(tx_counts) < nt:
            links = host.namespace(links).where(padding.link_mask(rx_counts, tx_counts), links, 0)

        noise = fields.checked_noise(noise_var, users)
        error = fields.checked_error(error_var, (users, transmitters))
        tx = fields.checked_correlation("tx_corr", tx_corr, (users, transmitters), nt)
        rx = fields.checked_correlation("rx_corr", rx_corr, (users, transmitters), nr)
        batch = checks.common_batch(
            estimate=links.shape[:-4],
            noise_var=noise.shape[:-1],
            error_var=error.shape[:-2],
            tx_corr=() if tx is None else tx.shape[:-4],
            rx_corr=() if rx is None else rx.shape[:-4],
        )
        self._fill(
            host.broadcast(links, batch + links.shape[-4:]),
            host.broadcast(noise, (*batch, users)),
            host.broadcast(error, (*batch, users, transmitters)),
            *(None if c is None else repeated.repeat(c, batch + c.shape[-4:]) for c in (tx, rx)),
            rx_counts,
            tx_counts,
            served_by,
            str(signal),
        )

    @classmethod
    def downlink(
        cls,
        estimate: ArrayLike | Sequence[Any],
        noise_var: ArrayLike | Sequence[Any],
        error_var: ArrayLike | Sequence[Any],
        tx_corr: ArrayLike | Sequence[Any] | None = None,
        *,
        signal: str = "true",
    ) -> "Channel":
        """One base station and K users with one antenna each.

        A link is a row: user k hears the beam v as `(estimate[k] + e) @ v`. A paper that writes
        hᴴw, with error covariance C, has `estimate = h.conj()` and `error_var * tx_corr = C`.

        Args:
            estimate: [..., K, Nt], complex amplitudes. With zeros, only the correlations are known.
            noise_var: each user's noise power; broadcasts to [..., K].
            error_var: the error power on each antenna of a user's link; broadcasts to [..., K].
            tx_corr: [Nt, Nt], or one for each user, [..., K, Nt, Nt]. None is the identity.
            signal: as in `Channel`, but "true" by default, as downlink papers mean it.
        """
        links, error, correlation = fields.as_one_cell(estimate, error_var, tx_corr)
        serving = (0,) * links.shape[-4]
        return cls(links, noise_var, error, correlation, serving=serving, signal=signal)

    @classmethod
    def from_blocks(
        cls,
        estimate: Any,
        noise_var: ArrayLike | Sequence[Any],
        error_var: ArrayLike | Sequence[Any],
        tx_corr: Any = None,
        rx_corr: Any = None,
        *,
        serving: Sequence[int] | None = None,
        signal: str = "estimated",
    ) -> "Channel":
        """A channel whose users and transmitters each have their own numbers of antennas.

        `estimate[k][l]` is the matrix [..., Nr_k, Nt_l] from transmitter l to user k. A
        correlation is a list with one matrix for each transmitter (`tx_corr`) or each user
        (`rx_corr`), or a K × L nested list with one for each link. None in such a list is the
        identity. All matrices are padded with zeros to the largest size, which changes no result.
        """
        links, rx_counts, tx_counts = padding.pad_links(estimate)
        return cls(
            links,
            noise_var,
            error_var,
            padding.pad_correlation("tx_corr", tx_corr, tx_counts, 1, len(rx_counts)),
            padding.pad_correlation("rx_corr", rx_corr, rx_counts, 0, len(tx_counts)),
            rx_antennas=rx_counts,
            tx_antennas=tx_counts,
            serving=serving,
            signal=signal,
        )

    @property
    def batch_shape(self) -> checks.Shape:
        """The leading axes, `...` in the shapes of the fields."""
        return self.estimate.shape[:-4]

    @property
    def users(self) -> int:
        """K, the number of receivers."""
        return len(self.rx_antennas)

    @property
    def transmitters(self) -> int:
        """L, the number of transmitters, idle ones included."""
        return len(self.tx_antennas)

    def _describe(self) -> str:
        rx, tx = (n[0] if len(set(n)) == 1 else n for n in (self.rx_antennas, self.tx_antennas))
        errors = "white" if self.tx_corr is None and self.rx_corr is None else "correlated"
        cells = ""
        if self.serving != tuple(range(self.transmitters)):
            cells = f"serving={self.serving}, " if self.transmitters > 1 else ""
            cells = f"transmitters={self.transmitters}, {cells}"
        return (
            f"users={self.users}, {cells}rx_antennas={rx}, tx_antennas={tx}, errors={errors}, "
            f"signal={self.signal}"
        )


def require_channel(channel: Any) -> None:
    if not isinstance(channel, Channel):
        raise ValueError(
            f"channel must be a Channel, not {type(channel).__name__}: "
            "build one with Channel(estimate, noise_var, error_var)."
        )


def all_in_draw(batch_axes: int, *masks: Array) -> Array:
    """Whether all entries of all masks are true in each draw. It takes one kernel."""
    return jnp.concatenate([jax.lax.collapse(mask, batch_axes) for mask in masks], -1).all(-1)


def screen_channel(channel: Channel) -> tuple[Channel, Array]:
    """The channel with zeros in its invalid draws, and the mask [...] of the valid ones.

    Traced values cannot raise an error, so an invalid draw gets NaN as its result. Its inputs are
    zeroed first, since a NaN among them would spread to any gradient that the draws share.
    """
    variances = map(checks.is_nonnegative, (channel.noise_var, channel.error_var))
    valid = all_in_draw(channel.noise_var.ndim - 1, jnp.isfinite(channel.estimate), *variances)
    for correlation in (channel.tx_corr, channel.rx_corr):
        if correlation is not None:
            valid &= is_semidefinite(correlation).all((-2, -1))

    def blank(leaf: Array) -> Array:
        return jnp.where(jnp.expand_dims(valid, tuple(range(valid.ndim, leaf.ndim))), leaf, 0)

    return jax.tree.map(blank, channel), valid
