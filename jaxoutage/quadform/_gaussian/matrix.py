"""From a Gaussian vector and a Hermitian matrix to weights and mean powers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxoutage._numerics import checks, dispatch, lapack
from jaxoutage._numerics.dispatch import Cost, PerDraw
from jaxoutage._numerics.hermitian import is_hermitian, is_semidefinite
from jaxoutage._numerics.lanes import largest, stored, total
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.eigenbasis import diagonalize, norm_form
from jaxoutage.quadform._public import validation as _validation


def from_gaussian(
    mean: ArrayLike, cov: ArrayLike, matrix: ArrayLike | None = None, *, indefinite: bool = False
) -> tuple[Array, Array]:
    """The weights and mean powers of Q = Xᴴ matrix X, for X ~ CN(mean, cov).

    Passed on to any function of this module, they give exact first derivatives, also where
    eigenvalues repeat. Second derivatives there are NaN.

    Args:
        mean: [..., n], complex.
        cov: [..., n, n], Hermitian and positive semidefinite.
        matrix: [..., n, n], likewise. None is the identity.
        indefinite: let `matrix` be any Hermitian matrix. If `cov` is singular, Q may then hold a
            normal term, such as 2 Re z, which no weight describes: that is a `ValueError`, or
            NaN under a trace.

    Returns:
        `(weights, mean_powers)`, both [..., n]. Of equal weights, the first has all the mean power.
    """
    indefinite = checks.as_flag("indefinite", indefinite) and matrix is not None
    arrays = _validation.gaussian(mean, cov, matrix, indefinite)
    size = arrays["mean"].shape[-1]
    per_draw = {n: PerDraw(x, x.shape[: -1 if n == "mean" else -2]) for n, x in arrays.items()}
    cost = Cost(3e-7 * size**2 + 3e-8 * size**3, 1.5, max(20_000 // size**2, 1))
    weights, powers = dispatch.run(_terms, per_draw, cost, static={"indefinite": indefinite})
    if indefinite:
        rule = (
            "far enough from singular that Q holds no normal term (add a small multiple of the "
            "identity to it)"
        )
        checks.require("cov", weights, lambda w: np.isfinite(w).all(-1), rule)
    return weights, powers


def signed_form(mean: Array, cov: Array, matrix: Array) -> Form:
    """The form of Xᴴ matrix X for batch-first arguments, or NaN if it holds a normal term.

    With X = mean + L z, it is zᴴ B z + 2 Re(zᴴ v) + D. An eigenvalue w of B, along which v has the
    power p, is the term with the mean power p / w. What those leave of D is a constant.
    """
    eps, size = jnp.finfo(mean.dtype).eps, mean.shape[-1]
    spread, gain = _largest_entry(cov), _largest_entry(matrix)
    mean, matrix = mean * lax.rsqrt(spread)[:, None], matrix / gain[:, None, None]
    factor, pushed = _cholesky(cov / spread[:, None, None]), (matrix * mean[:, None]).sum(-1)
    linear = (factor.conj() * pushed[:, :, None]).sum(1)
    weights, powers = diagonalize(linear.T, _congruent(factor, matrix), 16 * size**2 * eps)
    is_zero = weights == 0
    found = jnp.where(is_zero, 0, powers / jnp.where(is_zero, 1, weights))
    left = stored((mean.conj() * pushed).real.sum(-1) - total(found))

    # Rounding leaves some of D even with no zero weight. The narrowest term that can takes it.
    able = jnp.where(weights * (found + left) >= 0, abs(weights), jnp.inf)
    taker = jnp.arange(size)[:, None] == jnp.argmin(able, 0)
    scale = (abs(matrix) * abs(mean)[:, None] * abs(mean)[:, :, None]).sum((1, 2))
    # A zero weight's derivative acts on its constant, so it is what adds the variance 2 dp.
    holds = taker & is_zero & (abs(left) > np.sqrt(eps) * scale)
    moved = total(jnp.where(is_zero, _tangent(powers), 0)) / jnp.where(largest(holds), left, 1)
    moved = jnp.where(holds, moved, weights)
    narrowest = jnp.arange(size)[:, None] == jnp.argmin(abs(weights), 0)
    found += jnp.where(taker & (able < jnp.inf), lax.stop_gradient(left), 0)
    found += jnp.where(narrowest, _tangent(left + total(weights - moved)), 0)

    rounding = 256 * size**3 * eps * (abs(mean) ** 2).sum(-1)
    normal = total(jnp.where(is_zero, powers, 0)) > rounding
    normal |= total(abs(found)) > eps**-0.25 * (scale + 1)
    is_random = (cov != 0).any((1, 2))
    unit = jnp.where(normal & is_random, jnp.nan, spread * gain)
    constant = jnp.where(narrowest, total(found), 0)
    return Form(jnp.where(is_random, moved, 0), jnp.where(is_random, found, constant)).times(unit)


def _terms(
    mean: Array, cov: Array, indefinite: bool, matrix: Array | None = None
) -> tuple[Array, Array]:
    valid = jnp.isfinite(mean).all(-1) & is_semidefinite(cov)
    if matrix is not None:
        valid &= is_hermitian(matrix, indefinite) if indefinite else is_semidefinite(matrix)

    def screened(x: Array) -> Array:
        return jnp.where(valid[:, None, None], x, jnp.eye(mean.shape[-1]))

    mean, cov = jnp.where(valid[:, None], mean, 0), screened(cov)
    if matrix is None:
        form = norm_form(mean.T, jnp.moveaxis(cov, 0, -1))
    elif indefinite:
        form = signed_form(mean, cov, screened(matrix))
    else:
        factor = _cholesky(screened(matrix))
        form = norm_form((factor.conj() * mean[:, :, None]).sum(1).T, _congruent(factor, cov))
    return checks.nan_unless(valid, form.weights.T), checks.nan_unless(valid, form.powers.T)


def _congruent(factor: Array, matrix: Array) -> Array:
    """Lᴴ matrix L, batch-last."""
    return jnp.einsum("bji,bjk,bkl->ilb", factor.conj(), matrix, factor, precision="highest")


def _cholesky(matrix: Array) -> Array:
    """A factor that stays differentiable if the matrix is singular, by lifting it one rounding."""
    values = lapack.eigh(lax.stop_gradient(matrix))[0]
    limits, size = jnp.finfo(values.dtype), matrix.shape[-1]
    lift = jnp.maximum(2 * size * limits.eps * values[..., -1] + limits.tiny - values[..., 0], 0)
    return lapack.cholesky(matrix + lift[..., None, None] * jnp.eye(size))


def _largest_entry(matrix: Array) -> Array:
    size = abs(lax.stop_gradient(matrix)).max((1, 2))
    return jnp.where(size > 0, size, 1)


def _tangent(x: Array) -> Array:
    """Zero, with the derivative of x."""
    return x - lax.stop_gradient(x)
