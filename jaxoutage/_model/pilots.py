"""Channel estimates from uplink pilots, and the covariances of their errors.

Write g = hᴴ for a user's channel to one base station, so that g ~ CN(0, R). On each pilot, that
base station receives

    y = Σ √s_j g_j + n,    n ~ CN(0, I),

where the sum is over the users j that send the pilot, and s_j is a user's pilot SNR. So y has the
covariance Ψ = I + Σ s_j R_j. User k's minimum mean square error (MMSE) estimate is

    ĝ_k = A_k y,    A_k = √s_k R_k Ψ⁻¹.

The channel in use has aged to ρ g + √(1 − ρ²) g′, where g′ is an independent copy of g. Its
estimate is ρ ĝ_k, and its error is independent of that, with the covariance R − ρ² s R Ψ⁻¹ R.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._model import fields, padding, repeated
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import random_channel
from jaxoutage._numerics import checks, dispatch, host, lapack
from jaxoutage._numerics.hermitian import is_semidefinite, require_semidefinite
from jaxoutage._numerics.smoothness import first_order_only
from jaxoutage._runtime import own_settings

# For each number that a user has: the test that it must pass, and that test in words.
RULES = {
    "pilot_snr": (checks.is_nonnegative, "finite and not negative (a ratio, not in dB)"),
    "ageing": (lambda rho: abs(rho) <= 1, "a correlation between -1 and 1"),
}
_BLOCK_ENTRIES = 2**17


@dispatch.own_settings()
def estimated_channel(
    key: Array,
    R: ArrayLike,
    pilot_snr: ArrayLike,
    noise_var: ArrayLike,
    *,
    pilots: Sequence[int] | None = None,
    ageing: ArrayLike = 1.0,
    serving: Sequence[int] | None = None,
    draws: int | None = None,
) -> Channel:
    """Draw the MMSE channel estimates that uplink pilots give, with their errors' covariances.

    K users with one antenna each send pilots to L base stations with N antennas each. Every link
    fades as a Rayleigh channel with the correlation R. If the users of a pilot all have the pilot
    SNR s, and Ψ = I/s + Σ R over those users, then an estimate has the covariance ρ² R Ψ⁻¹ R. Its
    error is independent of it, and has the rest of R as its covariance.

    Args:
        key: a JAX random key. Draw i is the single draw of `fold_in(key, i)`, so it does not depend
            on how many others there are. One key gives the same underlying random numbers at every
            `pilot_snr` and `ageing`.
        R: [..., K, L, N, N], the correlation E hᴴh of each link's row h, path loss included. This
            is the R = E hhᴴ of a paper that writes hᴴw. It may be singular. Each set of matrices
            along the batch axes gets its own independent draw.
        pilot_snr: the pilot's energy over the noise power, as a ratio and not in dB. It is one
            value or [..., K]. It does not include the path loss, which is in `R`.
        noise_var: each user's noise power in the downlink; broadcasts to [..., K].
        pilots: K integers, the pilot that each user sends. Users with the same pilot contaminate
            each other's estimates, which come from one shared observation. None gives every user
            a pilot of its own.
        ageing: the correlation ρ in [−1, 1] between the channel in use and the one that was
            estimated; one value or [..., K]. In Jakes's model it is J₀(2π · Doppler shift · delay).
        serving: each user's base station, counted from 0. It may be left out if there is only one,
            or if L = K and base station k serves user k.
        draws: the length of a batch axis of draws, which broadcasts against the other batch axes.
            None adds no axis.

    Returns:
        A `Channel` with the true signal. Its `error_var` is a link's error power per antenna, and
        `error_var * tx_corr` is the error's covariance E eᴴe. First derivatives in `R`,
        `pilot_snr` and `ageing` are exact, also where eigenvalues repeat.
    """
    matrices, first_users, served_by = checked_cells(R, pilots, serving)
    users, transmitters, _, antennas = matrices.shape[-4:]
    snr, rho = _per_user("pilot_snr", pilot_snr, users), _per_user("ageing", ageing, users)
    count = () if draws is None else (checks.as_count("draws", draws),)
    checks.common_batch(
        R=matrices.shape[:-4], draws=count, pilot_snr=snr.shape[:-1], ageing=rho.shape[:-1]
    )

    # Independent CN(0, 1) entries for each link. All of draw 0's are taken first, then draw 1's,
    # and so on, so that asking for more draws does not change the first ones.
    batch = np.broadcast_shapes(matrices.shape[:-4], count)
    size = max(math.prod(batch), 1) if batch else None
    links: Any = {"serving": served_by, "snr_db": 0, "k_factor": 1, "normalize": False}
    white = random_channel(key, users, 1, (antennas,) * transmitters, draws=size, **links).estimate
    if batch:
        numbers = np.arange(math.prod(batch)).reshape(batch, order="F")
        white = host.namespace(white).asarray(white)[numbers]

    found = estimator(matrices, snr, rho, first_users)
    estimate, tx_corr = found.estimates(white, first_users), found.tx_corr
    return Channel(estimate, noise_var, found.error_var, tx_corr, serving=served_by, signal="true")


class Estimator(NamedTuple):
    """The statistics of the MMSE estimates and their errors, which every random draw shares."""

    colouring: Any  # [..., K, L, N, N]: a white row times this matrix is an estimate
    error_var: Any  # [..., K, L]
    tx_corr: Any  # [..., K, L, N, N], with a mean of 1 on its diagonal

    def estimates(self, white: Any, first_users: padding.Counts) -> Any:
        """Estimates [..., K, L, 1, N], from independent CN(0, 1) entries of the same shape."""
        xp = host.namespace(white, self.colouring)
        # The users of a pilot share one observation, so all take the entries of the first of them.
        observed = xp.asarray(white)[..., np.array(first_users), :, :, :]
        with jax.default_matmul_precision("highest"):
            return observed @ xp.asarray(self.colouring)


def checked_cells(R: Any, pilots: Any, serving: Any) -> tuple[Any, padding.Counts, padding.Counts]:
    """The correlations; for each user, the first user of its pilot; and its base station."""
    matrices = repeated.as_complex("R", R)
    if matrices.ndim < 4 or 0 in matrices.shape[-4:] or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            f"R has shape {matrices.shape}, but must be [..., K, L, N, N]: user, base station, "
            "antenna, antenna. For one base station and R of shape [K, N, N], pass R[:, None]."
        )
    require_semidefinite("R", repeated.distinct(matrices))
    users, transmitters = matrices.shape[-4:-2]
    if serving is None and transmitters not in (1, users):
        raise ValueError(
            f"R has {users} users and {transmitters} base stations, so pass serving: each user's "
            "base station, counted from 0."
        )
    serving = (0,) * users if serving is None and transmitters == 1 else serving
    if checks.is_traced(pilots):
        raise ValueError(
            "pilots fixes the program, so it cannot be traced: make it a static tuple."
        )
    listed = np.arange(users) if pilots is None else np.asarray(pilots)
    if listed.shape != (users,) or listed.dtype.kind not in "iu":
        raise ValueError(
            f"pilots must be {users} integers, the pilot that each user sends, not {pilots!r}."
        )
    first_users = tuple(listed.tolist().index(pilot) for pilot in listed)
    return matrices, first_users, fields.checked_serving(serving, users, transmitters)


def estimator(R: Any, pilot_snr: Any, ageing: Any, first_users: padding.Counts) -> Estimator:
    """The estimator for checked arguments [..., K, L, N, N], [..., K] and [..., K]."""
    links, once = R.shape[-4:], repeated.distinct(R)
    R = host.namespace(once).broadcast_to(once, once.shape[:-4] + links)
    per_draw = {"R": dispatch.PerDraw(R, R.shape[:-4])}
    for name, value in {"pilot_snr": pilot_snr, "ageing": ageing}.items():
        full = host.namespace(value).broadcast_to(value, value.shape[:-1] + links[:1])
        per_draw[name] = dispatch.PerDraw(full, full.shape[:-1])
    entries = math.prod(links)
    cost = dispatch.Cost(entries * (links[-1] + 100) * 4e-9, 1.5, max(1, _BLOCK_ENTRIES // entries))
    return dispatch.run(_mmse, per_draw, cost, static={"first_users": first_users}, repeatable=True)


def _per_user(name: str, value: Any, users: int) -> Any:
    array = checks.as_real(name, value)
    fields.require_last_axis(name, array, users, "user")
    checks.require(name, array, *RULES[name])
    return array


def _mmse(R: Array, pilot_snr: Array, ageing: Array, first_users: padding.Counts) -> Estimator:
    """The equations at the top of this file, for arrays with one batch axis."""
    good = RULES["pilot_snr"][0](pilot_snr) & RULES["ageing"][0](ageing)
    valid = good.all(1) & is_semidefinite(R).all((1, 2))
    # Harmless values replace an invalid draw's, so that no NaN reaches a gradient that draws share.
    keep = valid[:, None, None, None, None]
    snr, rho = (jnp.where(keep, x[..., None, None, None], 1) for x in (pilot_snr, ageing))
    R, identity = jnp.where(keep, R, 0), jnp.eye(R.shape[-1])
    contaminates = np.equal.outer(first_users, first_users) & ~np.eye(len(first_users), dtype=bool)

    with jax.default_matmul_precision("highest"):
        # Q is the covariance of the noise plus the other users' pilot contamination in y.
        Q = identity + jnp.einsum("kj,bjlpq->bklpq", contaminates.astype(R.dtype), snr * R)
        whitening = first_order_only(_inverse_root(Q + snr * R), True)
        # y is Ψ^½ times white noise, so ĝ is this matrix times the same noise.
        colouring = jnp.sqrt(snr) * R @ whitening
        A = colouring @ whitening
        # The error g − Ay has the covariance R − s R Ψ⁻¹ R, but at a high pilot SNR that difference
        # would be mostly rounding. This form of it, Joseph's, is a sum of two covariances instead.
        missed = identity - jnp.sqrt(snr) * A
        fresh = missed @ R @ missed.conj().mT + A @ Q @ A.conj().mT
        error = _nearest_semidefinite((1 - rho) * (1 + rho) * R + rho**2 * fresh)

    power = jnp.trace(error, axis1=-2, axis2=-1).real / R.shape[-1]
    has_error = (power > 0)[..., None, None]
    tx_corr = jnp.where(
        has_error, error / jnp.where(has_error, power[..., None, None], 1), identity
    )
    # An estimate is the row ĝᴴ, and the conjugate of white noise is white noise too.
    found = Estimator(rho * colouring.conj().mT, power, tx_corr)
    return jax.tree.map(lambda x: checks.nan_unless(valid, x), found)


def _inverse_square_roots(covariance: Array) -> tuple[Array, Array]:
    """The eigenvalues to the power −½, and the eigenvectors, of I plus a semidefinite matrix."""
    values, vectors = lapack.eigh(covariance)
    # With a singular R and a very high pilot SNR, the small eigenvalues are lost in the rounding of
    # the large ones. They are raised to the size of that rounding, so that it is not amplified.
    rounding = jnp.maximum(jnp.finfo(values.dtype).eps * values[..., -1:], 1 - values[..., :1])
    return jax.lax.rsqrt(jnp.maximum(values, jnp.maximum(rounding, 1))), vectors


@jax.custom_jvp
def _inverse_root(covariance: Array) -> Array:
    """The Hermitian root Ψ^−½.

    Unlike a Cholesky factor, it makes one random key give similar estimates at all pilot SNRs.
    """
    roots, vectors = _inverse_square_roots(covariance)
    return (vectors * roots[..., None, :]) @ vectors.conj().mT


@_inverse_root.defjvp
@own_settings()
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The Daleckii–Krein formula. Unlike the derivative of `eigh`, it allows equal eigenvalues."""
    roots, vectors = _inverse_square_roots(*primals)
    x, y, adjoint = roots[..., :, None], roots[..., None, :], vectors.conj().mT
    with jax.default_matmul_precision("highest"):
        change = (adjoint @ tangents[0] @ vectors) * -((x * y) ** 2 / (x + y))
        return (vectors * y) @ adjoint, vectors @ change @ adjoint


@jax.custom_jvp
def _nearest_semidefinite(matrix: Array) -> Array:
    """Set to 0 the eigenvalues that rounding has made negative. The derivative ignores this.

    The rounding in a singular R is small beside R, but not beside the error of a good estimate.
    """
    values, vectors = lapack.eigh(matrix)
    return (vectors * jnp.maximum(values, 0)[..., None, :]) @ vectors.conj().mT


@_nearest_semidefinite.defjvp
@own_settings()
def _nearest_semidefinite_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return _nearest_semidefinite(*primals), tangents[0]
