"""Linear algebra on many small matrices at once, batch-last: [n, n, *lanes]."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics import lapack
from jaxoutage._numerics.lanes import FEW_LANES, UNROLL_LIMIT, abs2, largest, stored, total

_LARGEST_BATCHED_SVD = 32


def eigh(matrix: Array, graded: bool = False) -> tuple[Array, Array]:
    """Ascending eigenvalues [n, *lanes], and eigenvectors as columns [n, n, *lanes].

    If `graded`, the eigenvalues of a covariance are accurate to `eigenvalue_rounding`.
    """
    if len(matrix) == 1:
        return matrix[0].real, jnp.ones_like(matrix)
    if len(matrix) > 2:
        values, vectors = (lapack.graded_eigh if graded else lapack.eigh)(_batch_first(matrix))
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
    small, large = middle - radius * scale, middle + radius * scale
    if graded:  # where that difference cancels, divide the determinant by the larger eigenvalue
        cancels = abs(small) < large / 4
        over = 1 / jnp.where(cancels, large, 1)
        a, b, d = matrix[0, 0].real, matrix[0, 1], matrix[1, 1].real
        first = jnp.maximum(a, d) * over * jnp.minimum(a, d)
        small = jnp.where(cancels, first - (b * over * b.conj()).real, small)
    return stored(jnp.stack([small, large])), vectors * lax.rsqrt(long**2 + abs2(cross))


def eigenvalue_rounding(vectors: Array, variances: Array, tolerance: float) -> Array:
    """How far each eigenvalue of a covariance may be off, if its entries are off by `tolerance`.

    Only the variances [n, *lanes] that an eigenvector mixes count, so a weak variable is not lost
    beside a strong one. A vector that mixes several has rounding errors of its own too.
    """
    shares, variances = lax.stop_gradient((abs2(vectors), abs(variances)))
    is_mixed = total((shares > 0).astype(shares.dtype)) > 1
    own = jnp.where(is_mixed, tolerance / 4 * largest(variances), 0)
    return tolerance * (total(shares * variances[:, None]) + own)


def svd(matrices: Array) -> tuple[Array, Array, Array]:
    """As `lapack.svd`, on batch-first matrices, of which a GPU batches only the small ones.

    So a long and thin matrix is first reduced to a small square one, by Gram–Schmidt.
    """
    rows, columns = matrices.shape[-2:]
    if not min(rows, columns) <= _LARGEST_BATCHED_SVD < max(rows, columns):
        return lapack.svd(matrices)
    if rows > columns:
        left, values, right = svd(matrices.mT)
        return right.mT, values, left.mT

    def extend(basis: Array, job: tuple[Array, Array]) -> tuple[Array, None]:
        place, row = job
        for _ in range(2):  # the second pass removes what rounding has left of the first
            row -= ((basis.conj() * row).sum(-1, keepdims=True) * basis).sum(-2, keepdims=True)
            square = abs2(row).sum(-1, keepdims=True)
            row *= lax.rsqrt(jnp.where(square > 0, square, 1))
        return jnp.where(place, row, basis), None

    jobs = jnp.eye(rows, dtype=bool)[..., None], jnp.moveaxis(matrices, -2, 0)[..., None, :]
    basis = lax.scan(extend, jnp.zeros_like(matrices), jobs)[0]
    left, values, right = lapack.svd(jnp.matmul(matrices, basis.conj().mT, precision="highest"))
    return left, values, jnp.matmul(right, basis, precision="highest")


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for [n, n, *lanes] and [n, m, *lanes].

    Small systems are solved without pivoting. So the matrix must be positive definite, or else
    I − F with F ≥ 0 as in power control, where a pivot fails only if no positive solution exists.
    """
    if len(matrix) > UNROLL_LIMIT:
        return _batch_last(lapack.solve(_batch_first(matrix), _batch_first(right)))
    rest, size = jnp.concatenate([matrix, right], axis=1), len(matrix)
    rows = jnp.arange(size).reshape((-1,) + (1,) * (matrix.ndim - 1))

    def eliminate(rest: Array, step: int, pivots: Array) -> Array:  # a step of Gauss–Jordan
        row = rest[step] * (1 / pivots[step].real)
        return lax.optimization_barrier(jnp.where(rows == step, row, rest - pivots[:, None] * row))

    if matrix.shape[-1] <= FEW_LANES and size > 2:
        return lax.fori_loop(0, size, lambda n, x: eliminate(x, n, x[:, n]), rest)[:, size:]
    for step in range(size):  # written out, it can drop each column when it is done
        rest = eliminate(rest[:, 1:], step, rest[:, 0])
    return rest


def inverse_root(matrix: Array) -> Array:
    """An F with F Fᴴ = matrix⁻¹, for positive definite [n, n, *lanes]."""
    return _batch_last(lapack.inverse(lapack.cholesky(_batch_first(matrix)).conj().mT))


def _batch_first(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (0, 1), (-2, -1))


def _batch_last(matrices: Array) -> Array:
    return jnp.moveaxis(matrices, (-2, -1), (0, 1))
