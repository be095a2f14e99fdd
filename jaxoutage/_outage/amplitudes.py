"""The amplitudes with which every stream hears every other. They are jointly Gaussian.

Stream m of user k has the receive beam u. It hears stream j of transmitter l, sent along v, with

    uᴴ H v = uᴴ Ĥ v + uᴴ E v,    where E = σ Σr^½ W Σt^½ and W is white.

So the amplitudes of two streams p and q of one transmitter have the covariance
σ² (uᴴ Σr u) (v_qᴴ Σt v_p). Those of different transmitters are independent. In shapes, n is the
number of streams of a transmitter, and B the lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.lanes import abs2, inner, total
from jaxoutage._numerics.smoothness import not_negative
from jaxoutage._runtime import own_settings


class Amplitudes(NamedTuple):
    """The means and covariances of all amplitudes. A stream's own is the one `layout.own` marks.

    The covariance of the amplitudes from transmitter l is `scale[k, m, l] * gram[k, m, l]`.
    """

    mean: Array  # [k, m, l, j, B]: uᴴ Ĥ v
    scale: Array  # [k, m, l, B]: σ² uᴴ Σr u
    gram: Array  # [k or 1, m or 1, l, p, q, B]: v_qᴴ Σt v_p
    noise: Array  # [k, m, B]: noise_var ‖u‖²
    layout: Layout

    @classmethod
    def of(cls, channel: LaneChannel, beams: LaneBeams) -> "Amplitudes":
        tx, rx = channel.layout.by_transmitter(beams.tx)[None], beams.rx[:, None]
        gram = _gram(channel.tx_corr, tx)
        norm = inner(rx.conj(), rx, -2).real
        rx_gain = norm
        if channel.rx_corr is not None:
            rx_gain = not_negative(inner(rx.conj(), correlate(channel.rx_corr, rx), -2).real)
        scale = rx_gain.swapaxes(1, 2) * channel.error[:, None]
        noise = channel.noise[:, None] * norm[:, 0]
        return cls(gains(channel, beams), scale, gram[:, None], noise, channel.layout)

    @property
    def own_mean(self) -> Array:
        """The mean of each stream's own amplitude, [k, m, B]."""
        return jnp.where(self.layout.own, self.mean, 0).sum((2, 3))

    @property
    def other_means(self) -> Array:
        """`mean` with the stream's own set to zero."""
        return jnp.where(self.layout.own, 0, self.mean)

    def amplified(self, factors: Array) -> "Amplitudes":
        """With the amplitude from stream (l, j) at stream (k, m) times `factors[k, m, l, j]`."""
        both = factors[:, :, :, :, None] * factors[:, :, :, None]
        return self._replace(mean=self.mean * factors, gram=self.gram * both)


def arrivals(estimate: Array, sent: Array) -> Array:
    """Ĥ v: how the beams `sent` [l, j, Nt, B] arrive at each user's antennas, [k, l, j, Nr, B]."""
    return inner(estimate[:, :, None], sent[None, :, :, None], -2)


def gains(channel: LaneChannel, beams: LaneBeams) -> Array:
    """The mean amplitudes uᴴ Ĥ v, [k, m, l, j, B]."""
    arrived = arrivals(channel.estimate, channel.layout.by_transmitter(beams.tx))
    return inner(beams.rx.conj()[:, :, None, None], arrived[:, None], -2)


def correlate(correlation: Array | None, beams: Array) -> Array:
    """Σ x for matrices [k, l, N, N, B], or None for the identity, and beams [k, l, j, N, B]."""
    if correlation is None:
        return beams
    # In this order of the operands, a large correlation is not transposed in memory.
    return inner(beams[:, :, :, None], correlation[:, :, None], -2)


def leaked_share(channel: LaneChannel, beams: LaneBeams) -> Array:
    """The fraction [B] of the power received through the estimates that is other users' streams."""
    norm = total(abs2(beams.rx), 2)
    power = total(abs2(gains(channel, beams)) / jnp.where(norm > 0, norm, 1)[:, :, None, None], 1)
    leaked = jnp.where(channel.layout.own.any(1), 0, power).sum((0, 1, 2))
    received = power.sum((0, 1, 2))
    return leaked / jnp.where(received > 0, received, 1)


@jax.custom_jvp
def _gram(correlation: Array | None, beams: Array) -> Array:
    """The Gram matrices v_qᴴ Σ v_p, [k or 1, l, p, q, B]."""
    return _products(correlate(correlation, beams), beams)


@own_settings()
def _gram_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Σ is Hermitian, so the derivative reuses Σ v, which in a large cell is the costly product."""
    (correlation, beams), (dcorrelation, dbeams) = primals, tangents
    correlated, changes = correlate(correlation, beams), []
    if not isinstance(dbeams, SymbolicZero):
        half = _products(correlated, dbeams)
        changes.append(half + half.conj().swapaxes(2, 3))
    if not isinstance(dcorrelation, SymbolicZero | None):
        changes.append(_products(correlate(dcorrelation, beams), beams))
    return _products(correlated, beams), sum(changes[1:], changes[0])


_gram.defjvp(_gram_jvp, symbolic_zeros=True)


def _products(left: Array, right: Array) -> Array:
    return inner(left[:, :, :, None], right.conj()[:, :, None], -2)
