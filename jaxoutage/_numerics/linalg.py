"""Linear algebra on many tiny matrices at once, batch-last."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import UNROLL_LIMIT, abs2, settled, total

# cuSOLVER's batched routines are reported to fail on more than about 32,000 matrices.
_MOST_MATRICES = 30_000
# From about this sum of n³, jaxlib hands LAPACK's work to XLA's threads and blocks one of them to
# wait. Once every thread waits so, the process hangs.
_MOST_CPU_WORK = 6_500


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues [n, *lanes] and eigenvectors as columns [n, n, *lanes]."""
    if len(matrix) == 1:
        return matrix[0].real, jnp.ones_like(matrix)
    if len(matrix) > 2:
        values, vectors = in_batches(jnp.linalg.eigh, jnp.moveaxis(matrix, (0, 1), (-2, -1)))
        return jnp.moveaxis(values, -1, 0), jnp.moveaxis(vectors, (-2, -1), (0, 1))
    # LAPACK takes microseconds over each 2 × 2 matrix, many times the rest of the outage.
    matrix = settled(matrix)
    middle = (matrix[0, 0].real + matrix[1, 1].real) / 2
    size = total(total(abs(matrix.real) + abs(matrix.imag)))
    scale = lax.stop_gradient(jnp.where(size > 0, size, 1))
    tilt, cross = (matrix[0, 0].real - middle) / scale, matrix[0, 1] * (1 / scale)
    radius = jnp.sqrt(tilt**2 + abs2(cross))
    long = jnp.where(radius > 0, jnp.where(tilt >= 0, tilt, -tilt) + radius, 1)
    top, bottom = jnp.where(tilt >= 0, long, cross), jnp.where(tilt >= 0, cross.conj(), long)
    vectors = jnp.array([[-bottom.conj(), top], [top.conj(), bottom]])
    values = settled(jnp.stack([middle - radius * scale, middle + radius * scale]))
    return values, vectors * lax.rsqrt(long**2 + abs2(cross))


def solve_definite(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for positive definite [n, n, *lanes] and [n, m, *lanes]."""
    if len(matrix) > UNROLL_LIMIT:
        matrix, right = (jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (matrix, right))
        return jnp.moveaxis(in_batches(jnp.linalg.solve, matrix, right), (-2, -1), (0, 1))
    # Gauss–Jordan, which needs no pivoting on these.
    rest = jnp.concatenate([matrix, right], axis=1)
    rows = jnp.arange(len(matrix)).reshape((-1,) + (1,) * (matrix.ndim - 1))
    for step in range(len(matrix)):
        row = rest[step, 1:] * (1 / rest[step, 0].real)
        rest = jnp.where(rows == step, row, rest[:, 1:] - rest[:, :1] * row)
        rest = lax.optimization_barrier(rest)
    return rest


def svd(matrices: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition of [..., m, n], batch-first as LAPACK takes it."""
    return in_batches(partial(jnp.linalg.svd, full_matrices=False), matrices)


def in_batches(routine: Callable[..., Any], matrices: Array, *others: Array) -> Any:
    """`routine` of [..., m, n] and `others`, on no more at once than the device's library takes."""
    batch, count = matrices.shape[:-2], math.prod(matrices.shape[:-2])
    work = max(math.prod(x.shape[-2:]) for x in (matrices, *others)) * min(matrices.shape[-2:])
    most = max(_MOST_CPU_WORK // work, 1) if jax.default_backend() == "cpu" else _MOST_MATRICES
    if count <= most:
        return routine(matrices, *others)
    blocks = -(-count // most)
    size = -(-count // blocks)

    def split(x: Array) -> Array:
        x = x.reshape(count, *x.shape[-2:])
        x = jnp.pad(x, ((0, blocks * size - count), (0, 0), (0, 0)), mode="edge")
        return x.reshape(blocks, size, *x.shape[-2:])

    found = lax.map(lambda x: routine(*x), [split(x) for x in (matrices, *others)])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count].reshape(batch + x.shape[2:]), found)
