"""The correlation between the antennas of a linear array, under local scattering."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._numerics import checks, dispatch, host

# The length of the series below must be known while tracing. If `spacing` is traced, the series is
# made long enough for this many wavelengths.
_MOST_TRACED_SPACING = 4.0


@dispatch.own_settings()
def local_scattering(
    antennas: int, angle: ArrayLike, spread: ArrayLike, *, spacing: ArrayLike = 0.5
) -> Array:
    """The correlation matrix of a uniform linear array, for a user among nearby scatterers.

    The user's signal arrives from the direction `angle` + δ, where δ is normally distributed with
    mean 0 and standard deviation `spread`. Antennas p and q then have the correlation

        R[p, q] = E exp(2πj · spacing · (p − q) · sin(angle + δ)).

    This is the integral itself, to rounding error, and not its approximation for small spreads.

    Args:
        antennas: N. Under `jit` it must be static.
        angle: [...], in radians from the array's broadside.
        spread: [...], in radians. At 0 there is one path, and R has rank one.
        spacing: [...], the distance between neighbouring antennas in wavelengths. If it is traced,
            as under `grad`, it must be at most 4.

    Returns:
        [..., N, N], Hermitian and positive semidefinite, with ones on its diagonal. Multiply it by
        a link's gain to get the `R` of `estimated_channel`. Under `jit` or `vmap`, a matrix whose
        arguments are not valid is NaN.
    """
    count, angle = checks.as_count("antennas", antennas), checks.as_real("angle", angle)
    spread, spacing = checks.as_real("spread", spread), checks.as_real("spacing", spacing)
    checks.require("angle", angle, np.isfinite, "finite (in radians)")
    checks.require_nonnegative("spread", spread, " (in radians)")
    checks.require_nonnegative("spacing", spacing, " (in wavelengths)")
    batch = checks.common_batch(angle=angle.shape, spread=spread.shape, spacing=spacing.shape)
    widest = _MOST_TRACED_SPACING
    if not checks.is_traced(spacing):
        spacing = np.asarray(spacing)
        widest = spacing.max(initial=0)

    # NumPy works in double precision here, whatever the precision of the result.
    xp = host.namespace(angle, spread, spacing)
    angle, spread = xp.asarray(angle, float), xp.asarray(spread, float)
    valid = (
        xp.isfinite(angle) & checks.is_nonnegative(spread) & (spacing >= 0) & (spacing <= widest)
    )
    angle, spread = (xp.where(valid, x, 0)[..., None, None] for x in (angle, spread))

    # By the Jacobi–Anger expansion, exp(jx sin θ) = Σ J_m(x) exp(jmθ) over all integers m, where
    # J_m is a Bessel function. Each term has a known mean over δ, which gives
    #     R[p, q] = Σ J_m(2π · spacing · (p − q)) · exp(jm · angle) · exp(−(m · spread)² / 2).
    orders, bessel = _bessel_table(count, spacing, float(widest))
    # Splitting the angle makes m times its coarse part exact. Otherwise, in single precision, the
    # rounding of that large product would give a long array's R negative eigenvalues.
    coarse = xp.round(angle * 256) / 256
    turns = [xp.cos(orders * x) + 1j * xp.sin(orders * x) for x in (coarse, angle - coarse)]
    with jax.default_matmul_precision("highest"):
        by_lag = (turns[0] * turns[1] * xp.exp(-((orders * spread) ** 2) / 2)) @ bessel

    lags = np.arange(count)[:, None] - np.arange(count)
    by_lag = xp.where(valid[..., None], xp.where(lags[0] == 0, 1, by_lag[..., 0, :]), np.nan)
    both_signs = xp.concatenate([by_lag[..., :0:-1].conj(), by_lag], -1)
    matrix = both_signs.astype(jnp.result_type(complex))[..., lags + count - 1]
    return host.broadcast(matrix, (*batch, count, count))


def _bessel_table(antennas: int, spacing: Any, widest: float) -> tuple[np.ndarray, Any]:
    """The orders m [M] that matter, and J_m(2π · spacing · lag) as [..., M, N] for lags below N."""
    # J_m(x) is below 1e-16 for all orders beyond this one.
    largest = 2 * np.pi * widest * (antennas - 1)
    size = 2 * math.ceil(largest + 12 * largest ** (1 / 3) + 16)
    # The J_m(x) are the Fourier coefficients of exp(jx sin θ), so one FFT finds them all.
    xp = host.namespace(spacing)
    spacing = xp.where(xp.isfinite(spacing), xp.asarray(spacing, float), 0)[..., None, None]
    sines = np.sin(2 * np.pi * np.arange(size) / size)[:, None]
    waves = xp.exp(2j * np.pi * spacing * (np.arange(antennas) * sines))
    return np.fft.ifftshift(np.arange(size) - size // 2), xp.fft.fft(waves, axis=-2).real / size
