"""Linear algebra on many small matrices at once, batch-last: [n, n, *lanes]."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics import lapack
from jaxoutage._numerics.lanes import FEW_LANES, UNROLL_LIMIT, abs2, stored, total


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues [n, *lanes], and eigenvectors as columns [n, n, *lanes]."""
    if len(matrix) == 1:
        return matrix[0].real, jnp.ones_like(matrix)
    if len(matrix) > 2:
        values, vectors = lapack.eigh(_batch_first(matrix))
        return jnp.moveaxis(values, -1, 0), _batch_last(vectors)
    # LAPACK takes microseconds for each 2 × 2 matrix, many times as long as the rest of an outage.
    matrix = stored(matrix)
    middle = (matrix[0, 0].real + matrix[1, 1].real) / 2
    size = total(total(abs(matrix.real) + abs(matrix.imag)))
    scale = lax.stop_gradient(jnp.where(size > 0, size, 1))
    tilt, cross = (matrix[0, 0].real - middle) / scale, matrix[0, 1] * (1 / scale)
    radius = jnp.sqrt(tilt**2 + abs2(cross))
    long = jnp.where(radius > 0, jnp.where(tilt >= 0, tilt, -tilt) + radius, 1)
    top, bottom = jnp.where(tilt >= 0, long, cross), jnp.where(tilt >= 0, cross.conj(), long)
    vectors = jnp.array([[-bottom.conj(), top], [top.conj(), bottom]])
    values = stored(jnp.stack([middle - radius * scale, middle + radius * scale]))
    return values, vectors * lax.rsqrt(long**2 + abs2(cross))


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for [n, n, *lanes] and [n, m, *lanes].

    Small systems are solved without pivoting. So the matrix must be positive definite, or else
    I − F with F ≥ 0 as in power control, where a pivot fails only if no positive solution exists.
    """
    if len(matrix) > UNROLL_LIMIT:
        return _batch_last(lapack.solve(_batch_first(matrix), _batch_first(right)))
    # Gauss–Jordan elimination, which drops each column when it is done.
    rest = jnp.concatenate([matrix, right], axis=1)
    rows = jnp.arange(len(matrix)).reshape((-1,) + (1,) * (matrix.ndim - 1))
    if matrix.shape[-1] <= FEW_LANES and len(matrix) > 2:

        def eliminate(step: Array, rest: Array) -> Array:
            row = rest[step] * (1 / rest[step, step].real)
            return jnp.where(rows == step, row, rest - rest[:, step][:, None] * row)

        steps = np.arange(len(matrix), dtype=np.uint32)
        return lax.scan(lambda x, n: (eliminate(n, x), None), rest, steps)[0][:, len(matrix) :]
    for step in range(len(matrix)):
        row = rest[step, 1:] * (1 / rest[step, 0].real)
        rest = jnp.where(rows == step, row, rest[:, 1:] - rest[:, :1] * row)
        rest = lax.optimization_barrier(rest)
    return rest


def inverse_root(matrix: Array) -> Array:
    """An F with F Fᴴ = matrix⁻¹, for positive definite [n, n, *lanes]."""
    return _batch_last(lapack.inverse(lapack.cholesky(_batch_first(matrix)).conj().mT))


def _batch_first(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (0, 1), (-2, -1))


def _batch_last(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (-2, -1), (0, 1))
