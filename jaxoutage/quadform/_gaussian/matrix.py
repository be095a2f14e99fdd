"""The `Form` of Xᴴ A X, for X ~ CN(mean, cov) and a Hermitian matrix A.

The arguments are batch-first, [lanes, n] and [lanes, n, n], as LAPACK takes them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics import lapack
from jaxoutage._numerics.lanes import largest, stored, total
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._gaussian.eigenbasis import diagonalize, norm_form


def positive_form(mean: Array, cov: Array, matrix: Array) -> Form:
    """For a positive semidefinite A = L Lᴴ. The form is then ‖Lᴴ X‖²."""
    factor = _cholesky(matrix)
    return norm_form((factor.conj() * mean[:, :, None]).sum(1).T, _congruent(factor, cov))


def signed_form(mean: Array, cov: Array, matrix: Array) -> Form:
    """For any Hermitian A.

    With X = mean + L z, the form is zᴴ B z + 2 Re(zᴴ v) + D. Let w be an eigenvalue of B, and p the
    power of v along its eigenvector. Completing the square gives a term with the weight w and the
    mean power p / w, and what these leave of D is a constant. If w = 0 but p > 0, the form holds
    a normal term that no weight describes, and the result is NaN.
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

    # Some of D is left even with no zero weight, by rounding. Add this remainder to the term of
    # smallest weight whose sign allows it.
    able = jnp.where(weights * (found + left) >= 0, abs(weights), jnp.inf)
    taker = jnp.arange(size)[:, None] == jnp.argmin(able, 0)
    scale = (abs(matrix) * abs(mean)[:, None] * abs(mean)[:, :, None]).sum((1, 2))
    # A tangent dp at a zero weight adds 2 dp to the variance of Q. A tangent dw of the weight whose
    # term holds the constant b adds 2 b dw, so we let that weight carry it.
    holds = taker & is_zero & (abs(left) > np.sqrt(eps) * scale)
    moved = total(jnp.where(is_zero, _tangent(powers), 0)) / jnp.where(largest(holds), left, 1)
    moved = jnp.where(holds, moved, weights)
    narrowest = jnp.arange(size)[:, None] == jnp.argmin(abs(weights), 0)
    found += jnp.where(taker & (able < jnp.inf), lax.stop_gradient(left), 0)
    # The term of smallest weight also takes the tangent that keeps the mean of Q right.
    found += jnp.where(narrowest, _tangent(left + total(weights - moved)), 0)

    # A normal term shows as power along a zero weight, or as mean powers that cancel each other.
    rounding = 256 * size**3 * eps * (abs(mean) ** 2).sum(-1)
    normal = total(jnp.where(is_zero, powers, 0)) > rounding
    normal |= total(abs(found)) > eps**-0.25 * (scale + 1)
    is_random = (cov != 0).any((1, 2))
    unit = jnp.where(normal & is_random, jnp.nan, spread * gain)
    constant = jnp.where(narrowest, total(found), 0)
    return Form(jnp.where(is_random, moved, 0), jnp.where(is_random, found, constant)).times(unit)


def _congruent(factor: Array, matrix: Array) -> Array:
    """Lᴴ matrix L, batch-last."""
    return jnp.einsum("bji,bjk,bkl->ilb", factor.conj(), matrix, factor, precision="highest")


def _cholesky(matrix: Array) -> Array:
    """The Cholesky factor. A singular matrix is lifted by one rounding, to keep a derivative."""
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
