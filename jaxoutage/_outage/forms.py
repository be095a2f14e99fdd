"""From the amplitudes that a stream hears to the quadratic form that decides its outage.

Let y₀ be the stream's own amplitude, yⱼ the others, N its noise power, and γ = 2^rate − 1.

If the true channel is the signal, the SINR is |y₀|² / (Σ |yⱼ|² + N), and the stream fails when

    Σ |yⱼ|² + N − |y₀|² / γ > 0.

That is an indefinite form in correlated variables, which `quadform` takes as a `Ratio`.

If only the estimate is signal, the error in y₀ disturbs too, and the stream fails when

    Q = |y₀ − E y₀|² + Σ |yⱼ|²  >  |E y₀|² / γ − N.

Q is a positive `Form`, which does not depend on the rate.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2
from jaxoutage._outage.amplitudes import Amplitudes
from jaxoutage.quadform._core import Form, Ratio, norm_form, without


class SinrTerms(NamedTuple):
    """The SINR of each stream when only the estimate is signal: signal / (Q + noise)."""

    signal: Array  # [k, m, B]
    noise: Array  # [k, m, B]
    form: Form  # Q, [L n, k, m, B]


def sinr_terms(amplitudes: Amplitudes) -> SinrTerms | Ratio:
    """All that the outage of each stream depends on, except its rate. The lanes are [k, m, B]."""
    return (_true_terms if amplitudes.layout.signal == "true" else estimated_terms)(amplitudes)


def estimated_terms(amplitudes: Amplitudes) -> SinrTerms:
    """The terms when only the estimate is signal."""
    form = _interference(amplitudes.other_means, amplitudes.gram, amplitudes.scale)
    return SinrTerms(abs2(amplitudes.own_mean), amplitudes.noise, _joined(form))


def _true_terms(amplitudes: Amplitudes) -> Ratio:
    """The SINR with the true signal, which is correlated only with its own cell's amplitudes."""
    layout, blocks = amplitudes.layout, (amplitudes.mean, amplitudes.gram, amplitudes.scale)
    users, count, cells, streams, _ = layout.own.shape
    # Each stream's transmitter, and its number among that transmitter's streams, [k, m, 1].
    serving, number = np.divmod(layout.own.reshape(users, count, -1, 1).argmax(2), streams)

    def serving_like(x: Array) -> np.ndarray:
        return serving.reshape(serving.shape[:2] + (1,) * (x.ndim - 3))

    def of_own_cell(x: Array) -> Array:
        is_serving = np.moveaxis(np.equal.outer(serving_like(x), range(cells)), -1, 2)
        x = jnp.where(is_serving, x, 0).sum(2) if cells > 1 else x[:, :, 0]
        return jnp.moveaxis(x, (0, 1), (-3, -2))

    def of_other_cells(x: Array) -> Array:
        return jnp.moveaxis(without(jnp.moveaxis(x, 2, 0), serving_like(x)), 0, 2)

    others = None
    if cells > 1 and len(amplitudes.gram) == 1:
        # All users share each cell's Gram matrix, so it is decomposed once for all of them.
        others = _joined(Form(*(without(x, serving) for x in _interference(*blocks))))
    elif cells > 1:
        others = _joined(_interference(*map(of_other_cells, blocks)))
    mean, gram, scale = map(of_own_cell, blocks)
    return Ratio.of(mean, gram * scale, number, amplitudes.noise, others)


def _interference(mean: Array, gram: Array, scale: Array) -> Form:
    """The power that each transmitter adds to the disturbance, as a form [l, n, k, m, B]."""
    # The scale stays out of the eigendecomposition, so a known link is no special case.
    blocks = norm_form(jnp.moveaxis(mean, 3, 0), jnp.moveaxis(gram, (3, 4), (0, 1)))
    return Form(*(jnp.moveaxis(x, 3, 0) for x in (blocks.weights * scale, blocks.powers)))


def _joined(blocks: Form) -> Form:
    """The sum of independent forms [l, n, ...], as one form [l n, ...]."""
    return Form(*(lax.collapse(x, 0, 2) for x in blocks))
