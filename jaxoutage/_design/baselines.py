"""The classical designs, in batch-last layout. Each alternates between the two ends of the links.

Max-SINR and interference alignment follow Gomadam, Cadambe and Jafar, and WMMSE follows Shi,
Razaviyayn, Luo and He. The robust forms count the mean error power as noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._design.geometry import normalize
from jaxoutage._design.layout import Layout
from jaxoutage._model import padding
from jaxoutage._numerics.lanes import abs2, inner, largest, select, total, update_where
from jaxoutage._numerics.linalg import eigh, solve_definite
from jaxoutage._outage.functions import leaked_share
from jaxoutage._outage.links import Links, Vectors, arrivals, correlate, gains

ITERATIONS = 100  # of max-SINR, by default
_ALIGNMENT_ROUND = 25


def svd(links: Links, layout: Layout) -> Vectors:
    """The leading singular vectors of each desired link."""
    return _singular_vectors(_direct(links.estimate), layout)


def max_sinr(
    links: Links, start: Vectors, iterations: int | Array, amplitudes: Array | float = 1
) -> tuple[Vectors, Array]:
    """Each end in turn takes the filters of highest mean SINR, the senders over reciprocal links.

    With the error variances zeroed this is plain max-SINR. It ends on a receive step, in which the
    streams are heard at `amplitudes`. Also returns whether the beams have stopped moving.
    """
    links = _equal_noise(links)
    back = _reciprocal(links)

    def both_ends(_: int, carry: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        old = carry[0]
        tx = _unit_or(old.tx, _mmse(back, old.rx)[0])
        return Vectors(tx, _unit_or(old.rx, _mmse(links, tx * amplitudes)[0])), old.tx

    vectors, before = lax.fori_loop(0, iterations, both_ends, (start, start.tx))
    return vectors, _is_still(before, vectors.tx)


def without_errors(links: Links) -> Links:
    return links._replace(error=jnp.zeros_like(links.error))


def desired_gain(links: Links) -> Array:
    """The mean power of an entry of each desired link's estimate, [K, B]."""
    return abs2(_direct(links.estimate)).mean((1, 2))


def wmmse(
    links: Links, start: Vectors, iterations: int, budget: Array | None
) -> tuple[Vectors, Array]:
    """Block descent on the weighted mean squared error, averaged over the channel's errors.

    Each transmitter keeps to `budget` [K, B]. Without one, every beam keeps unit norm.
    """
    back = _reciprocal(links)
    back = back._replace(noise=jnp.zeros_like(back.noise))

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tx = carry[0]
        rx, wanted = _mmse(links, tx)
        error = 1 - inner(rx.conj(), wanted, -2).real
        root_weight = lax.rsqrt(jnp.maximum(error, jnp.finfo(error.dtype).eps))[:, :, None]
        harm, help_ = _covariance(back, rx * root_weight)
        new = _constrained_minimum(harm, help_ * root_weight, budget)
        return _unit_or(tx, new) if budget is None else new, tx

    tx, before = lax.fori_loop(0, iterations, step, (start.tx, start.tx))
    return Vectors(tx, _unit_or(start.rx, _mmse(links, tx)[0])), _is_still(before, tx)


def align(links: Links, start: Vectors, layout: Layout, iterations: int) -> tuple[Vectors, Array]:
    """Each end in turn takes the subspace with the least interference. Also returns who aligned."""
    others = 1 - np.eye(len(layout.streams))[:, :, None, None, None]
    tx_entries, rx_entries = layout.entries
    wanted = desired_gain(links).sum(0)
    goal = 1e3 * jnp.finfo(wanted.dtype).eps ** 1.25 * wanted

    def run(state: tuple[Vectors, Array], links: Links) -> tuple[Vectors, Array]:
        cross = Links(links.estimate * others, 0 * links.noise, 0 * links.error, None, None)
        back = _reciprocal(cross)

        def both_ends(_: int, old: Vectors) -> Vectors:
            tx = _quietest(_covariance(back, old.rx)[0], tx_entries)
            return Vectors(tx, _quietest(_covariance(cross, tx)[0], rx_entries))

        vectors = lax.fori_loop(0, min(iterations, _ALIGNMENT_ROUND), both_ends, state[0])
        # This falls at every step. Its share of the received power need not.
        return vectors, abs2(gains(cross, vectors)).sum((0, 1, 2, 3))

    def advance(carry: tuple) -> tuple:
        done, active, old = carry
        new = update_where(active, run, old, links, layout.lanes_within(8000))
        falling = new[1] < (1 - 1e-6) * old[1]
        return done + _ALIGNMENT_ROUND, active & falling & (new[1] > goal), new

    leak = jnp.full_like(links.noise[0], jnp.inf)
    carry = (0, leak > 0, (start, leak))
    vectors, _ = lax.while_loop(lambda c: (c[0] < iterations) & c[1].any(), advance, carry)[2]
    return vectors, leaked_share(links, vectors) <= 1e-6


def diagonalize(links: Links, vectors: Vectors, layout: Layout) -> Vectors:
    """Turn each user's beams within their span, so that its own streams do not mix."""
    wanted = _direct(arrivals(links, vectors.tx))
    effective = inner(vectors.rx.conj()[:, :, None], wanted[:, None], -2)
    turn = _singular_vectors(effective, Layout(*[layout.streams] * 3))
    return Vectors(
        *(inner(t[:, :, :, None], side[:, None], 2) for t, side in zip(turn, vectors, strict=True))
    )


def _singular_vectors(direct: Array, layout: Layout) -> Vectors:
    # A trace of full rank keeps the vectors of a singular link off the padded antennas.
    present = (
        padding.mask(layout.rx_antennas)[:, :, None] & padding.mask(layout.tx_antennas)[:, None]
    )
    size = lax.stop_gradient(jnp.sqrt(abs2(direct).sum((1, 2), keepdims=True)))
    trace = 8 * jnp.finfo(size.dtype).eps * jnp.where(size > 0, size, 1)
    direct += trace * (present * np.eye(*present.shape[1:]))[..., None]
    left, _, right = jnp.linalg.svd(jnp.moveaxis(direct, -1, 0), full_matrices=False)
    sides = (
        jnp.moveaxis(side[:, :, : max(layout.streams)], 0, -1) for side in (right.conj(), left.mT)
    )
    return normalize(layout.masked(Vectors(*sides)))


def _is_still(before: Array, after: Array) -> Array:
    """Whether the last iteration moved the beams by less than a part in 10,000."""
    return abs2(after - before).sum((0, 1, 2)) <= 1e-8 * abs2(after).sum((0, 1, 2))


def _direct(per_link: Array) -> Array:
    """The desired links: [K, K, ...] to [K, ...]."""
    return jnp.stack([per_link[k, k] for k in range(len(per_link))])


def _reciprocal(links: Links) -> Links:
    """The network with the two ends exchanged, where each link is Hᴴ."""
    estimate, error, *correlations = jax.tree.map(
        lambda x: x.swapaxes(0, 1), (links.estimate, links.error, links.rx_corr, links.tx_corr)
    )
    return Links(estimate.swapaxes(2, 3).conj(), links.noise, error, *correlations)


def _equal_noise(links: Links) -> Links:
    """Turn down the noisier receivers, which changes no SINR, so that both ends have one noise."""
    least = -largest(-links.noise)
    gain = jnp.where(least > 0, least / jnp.where(least > 0, links.noise, 1), 1)
    return links._replace(
        estimate=links.estimate * jnp.sqrt(gain)[:, None, None, None],
        noise=links.noise * gain,
        error=links.error * gain[:, None],
    )


def _covariance(links: Links, tx: Array) -> tuple[Array, Array]:
    """Each receiver's mean covariance [K, Nr, Nr, B], and its own streams' Ĥ v [K, d, Nr, B]."""
    received = arrivals(links, tx)
    users, _, _, antennas, lanes = received.shape
    flat = received.reshape(users, -1, antennas, lanes)
    covariance = inner(flat[:, :, :, None], flat.conj()[:, :, None], 1)
    spread = inner(tx.conj()[None], correlate(links.tx_corr, tx[None]), (2, 3)).real * links.error
    identity = np.eye(antennas)[..., None]
    if links.rx_corr is None:
        extra = total(spread, 1)[:, None, None] * identity
    else:
        extra = inner(spread[:, :, None, None], links.rx_corr, 1)
    return covariance + extra + links.noise[:, None, None] * identity, _direct(received)


def _mmse(links: Links, tx: Array) -> tuple[Array, Array]:
    """The filters of least mean squared error, and Ĥ v, both [K, d, Nr, B]."""
    covariance, wanted = _covariance(links, tx)
    # A rounding's worth on the diagonal keeps a noiseless covariance invertible.
    trace = _trace(covariance)
    loading = jnp.where(trace > 0, 4 * jnp.finfo(trace.dtype).eps * trace, 1)
    covariance += loading[:, None, None] * np.eye(wanted.shape[2])[..., None]
    filters = solve_definite(jnp.moveaxis(covariance, 0, 2), wanted.swapaxes(0, 2))
    return filters.swapaxes(0, 2), wanted


def _trace(matrices: Array) -> Array:
    return sum(
        (matrices[:, n, n].real for n in range(1, matrices.shape[1])), matrices[:, 0, 0].real
    )


def _unit_or(fallback: Array, beams: Array) -> Array:
    """Unit beams. One that is zero, as over a dead link, stays where it was."""
    size = largest(jnp.maximum(abs(beams.real), abs(beams.imag)), 2)[:, :, None]
    usable = size > jnp.finfo(size.dtype).tiny * 1e3
    return select(
        usable, normalize(beams * lax.stop_gradient(1 / jnp.where(usable, size, 1))), fallback
    )


def _eigenvectors(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues [K, N, B] and eigenvectors [K, N, entry, B] of [K, N, N, B]."""
    values, vectors = eigh(jnp.moveaxis(matrices, 0, 2))
    return values.swapaxes(0, 1), vectors.swapaxes(0, 2)


def _quietest(covariance: Array, entries: np.ndarray) -> Array:
    """The eigenvectors of least power, on the antennas and streams that exist."""
    absent = ~entries[:, 0, :, None] * np.eye(entries.shape[2])[..., None]
    trace = _trace(covariance)[:, None, None]
    vectors = _eigenvectors(covariance + jnp.where(trace > 0, 2 * trace, 1) * absent)[1]
    return vectors[:, : entries.shape[1]] * entries


def _constrained_minimum(harm: Array, help_: Array, budget: Array | None) -> Array:
    """Minimise Σ vᴴ harm v − 2 Re vᴴ help over beams v, within `budget` or else at unit norm.

    The answer is (harm + μ)⁻¹ help, for the multiplier μ that meets the constraint.
    """
    values, vectors = _eigenvectors(harm)
    parts = inner(vectors.conj()[:, None], help_[:, :, None], -2)  # [K, d, N, B]
    # On the sphere μ may be negative, down to minus the least eigenvalue.
    values = (values - values[:, :1] if budget is None else jnp.maximum(values, 0))[:, None]

    allowed = 1 if budget is None else jnp.where(budget > 0, budget, 1)[:, None, None]

    def spent(x: Array) -> Array:
        power = total(x, 2)[:, :, None]
        return power if budget is None else total(power, 1)[:, None] / allowed

    size = spent(abs2(parts))
    eps = jnp.finfo(size.dtype).eps
    most = jnp.sqrt(jnp.where(size > 0, size, 1))
    parts, values = parts * (1 / most), values / most

    def newton(_: int, shift: Array) -> Array:
        # 1 / ‖v‖ is concave in μ, so steps from below rise to the root and never pass it.
        shares = abs2(parts) / (values + shift) ** 2
        power, slope = spent(shares), spent(shares / (values + shift))
        over = power > 1
        step = power * (jnp.sqrt(jnp.where(over, power, 1)) - 1) / jnp.where(over, slope, 1)
        return shift + step

    shift = lax.fori_loop(0, 12, newton, jnp.full_like(size, eps**0.75))
    beams = inner((parts * (1 / (values + shift)))[:, :, :, None], vectors[:, None], 2)
    return beams * lax.rsqrt(jnp.maximum(spent(abs2(beams)), 1))
