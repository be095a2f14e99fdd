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

    Write X = mean + L z, where L Lᴴ = cov and z ~ CN(0, I). The form is then

        zᴴ B z + 2 Re(zᴴ v) + D,    with B = Lᴴ A L,  v = Lᴴ A mean  and  D = meanᴴ A mean.

    Let w be an eigenvalue of B, and p the power of v along its eigenvector. Completing the square
    gives a term with the weight w and the mean power p / w, and what these leave of D is a
    constant. If w = 0 but p > 0, the form holds a normal term that no weight describes, and the
    result is NaN.

    A change of the inputs can create such a term even where there is none, so the derivatives at
    a zero weight need care. A term that is about to appear is tiny, and to first order only its
    mean and variance matter. So we give the `Form` tangents that move the mean and variance of Q
    by the right amounts. A term with weight w and mean power b has the mean w + b, and the
    variance w² + 2 w b.
    """
    eps, size = jnp.finfo(mean.dtype).eps, mean.shape[-1]
    spread, gain = _largest_entry(cov), _largest_entry(matrix)
    mean, matrix = mean * lax.rsqrt(spread)[:, None], matrix / gain[:, None, None]
    factor, pushed = _cholesky(cov / spread[:, None, None]), (matrix * mean[:, None]).sum(-1)
    linear = (factor.conj() * pushed[:, :, None]).sum(1)
    weights, powers = diagonalize(linear.T, _congruent(factor, matrix), 16 * size**2 * eps)
    is_zero = weights == 0
    found = jnp.where(is_zero, 0, powers / jnp.where(is_zero, 1, weights))
    constant = stored((mean.conj() * pushed).real.sum(-1) - total(found))

    # The constant goes to a term of weight 0. If there is none, the constant is only rounding, and
    # goes to the term of smallest weight whose sign allows it.
    able = jnp.where(weights * (found + constant) >= 0, abs(weights), jnp.inf)
    taker = jnp.arange(size)[:, None] == jnp.argmin(able, 0)
    scale = (abs(matrix) * abs(mean)[:, None] * abs(mean)[:, :, None]).sum((1, 2))
    # The variance: a tangent dp at a zero weight adds 2 dp to it. The term that holds the constant
    # b adds 2 b dw, so its weight gets the tangent dw = dp / b.
    holds = taker & is_zero & (abs(constant) > np.sqrt(eps) * scale)
    new_power = total(jnp.where(is_zero, _tangent(powers), 0))
    moved = jnp.where(holds, new_power / jnp.where(largest(holds), constant, 1), weights)
    narrowest = jnp.arange(size)[:, None] == jnp.argmin(abs(weights), 0)
    found += jnp.where(taker & (able < jnp.inf), lax.stop_gradient(constant), 0)
    # The mean: the term of smallest weight takes the constant's tangent, and makes up for whatever
    # the new dw has added to the mean.
    found += jnp.where(narrowest, _tangent(constant + total(weights - moved)), 0)

    # A normal term shows as power along a zero weight, or as mean powers that cancel each other.
    rounding = 256 * size**3 * eps * (abs(mean) ** 2).sum(-1)
    normal = total(jnp.where(is_zero, powers, 0)) > rounding
    normal |= total(abs(found)) > eps**-0.25 * (scale + 1)
    is_random = (cov != 0).any((1, 2))
    unit = jnp.where(normal & is_random, jnp.nan, spread * gain)
    if_known = jnp.where(narrowest, total(found), 0)
    return Form(jnp.where(is_random, moved, 0), jnp.where(is_random, found, if_known)).times(unit)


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
