"""Linear algebra on many tiny matrices at once, batch-last."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues [n, *lanes] and eigenvectors as columns [n, n, *lanes]."""
    if len(matrix) == 1:
        return matrix[0].real, jnp.ones_like(matrix)
    if len(matrix) > 2:
        values, vectors = jnp.linalg.eigh(jnp.moveaxis(matrix, (0, 1), (-2, -1)))
        return jnp.moveaxis(values, -1, 0), jnp.moveaxis(vectors, (-2, -1), (0, 1))
    # LAPACK takes microseconds over each 2 × 2 matrix, many times the rest of the outage.
    middle = (matrix[0, 0].real + matrix[1, 1].real) / 2
    scale = lax.stop_gradient(jnp.where(middle > 0, middle, 1))
    tilt, cross = (matrix[0, 0].real - middle) / scale, matrix[0, 1] * (1 / scale)
    radius = jnp.sqrt(tilt**2 + abs2(cross))
    long = jnp.where(radius > 0, jnp.where(tilt >= 0, tilt, -tilt) + radius, 1)
    top, bottom = jnp.where(tilt >= 0, long, cross), jnp.where(tilt >= 0, cross.conj(), long)
    vectors = jnp.array([[-bottom.conj(), top], [top.conj(), bottom]])
    values = jnp.stack([middle - radius * scale, middle + radius * scale])
    return values, vectors * lax.rsqrt(long**2 + abs2(cross))


def solve_definite(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for positive definite [n, n, *lanes] and [n, m, *lanes], by Gauss–Jordan."""
    rest = jnp.concatenate([matrix, right], axis=1)
    rows = jnp.arange(len(matrix)).reshape((-1,) + (1,) * (matrix.ndim - 1))
    for step in range(len(matrix)):
        row = rest[step, 1:] * (1 / rest[step, 0].real)
        rest = jnp.where(rows == step, row, rest[:, 1:] - rest[:, :1] * row)
        rest = lax.optimization_barrier(rest)
    return rest
