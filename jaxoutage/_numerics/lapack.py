"""The only way to LAPACK and cuSOLVER. Matrices are batch-first, [..., m, n], as they take them.

On a CPU, jaxlib hands a large batch of matrices to XLA's thread pool, and blocks one of the pool's
own threads to wait for it. Once every thread waits like that, the process hangs. So each routine
here runs in batches too small to be handed on. It counts the matrices after every outer `vmap` has
added its own, and it has its own derivative, because JAX's would call LAPACK directly.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import lanewise, map_blocks

# jaxlib keeps a batch on the calling thread while the sum of its n³ is below about this.
MOST_CPU_WORK = 6_500
# cuSOLVER's batched routines are reported to fail on more than about 32,000 matrices.
_MOST_GPU_MATRICES = 30_000

_product = partial(jnp.matmul, precision="highest")


@jax.custom_jvp
def eigh(matrices: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues [..., n] and eigenvectors as columns, of Hermitian matrices."""
    return _in_small_batches(lambda x: tuple(jnp.linalg.eigh(x)), matrices)


@jax.custom_jvp
def graded_eigh(matrices: Array) -> tuple[Array, Array]:
    """`eigh` that keeps the digits of small eigenvalues if the diagonal spans many decades.

    LAPACK nearly does so if the diagonal descends, and Rayleigh quotients recover the rest.
    """
    order = jnp.argsort(-_diagonal(matrices).real)
    rows = jnp.take_along_axis(matrices, order[..., None], -2)
    values, vectors = eigh(jnp.take_along_axis(rows, order[..., None, :], -1))
    vectors = jnp.take_along_axis(vectors, jnp.argsort(order)[..., None], -2)
    is_small = abs(values) < 1e-4 * values[..., -1:]

    def refined() -> Array:
        quotients = (vectors.conj() * _product(matrices, vectors)).real.sum(-2)
        return jnp.where(is_small, quotients, values)

    return lax.cond(is_small.any(), refined, lambda: values), vectors


@jax.custom_jvp
def svd(matrices: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition (U, s, Vᴴ), with s descending."""
    return _in_small_batches(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), matrices)


@jax.custom_jvp
def cholesky(matrices: Array) -> Array:
    """The lower triangular L with L Lᴴ = matrices, or NaN if they are not positive definite."""
    return _in_small_batches(jnp.linalg.cholesky, matrices)


@jax.custom_jvp
def solve(matrices: Array, right: Array) -> Array:
    """matrices⁻¹ right, for [..., n, n] and [..., n, m] with the same batch axes."""
    return _in_small_batches(jnp.linalg.solve, matrices, right)


def inverse(matrices: Array) -> Array:
    return solve(matrices, jnp.broadcast_to(_identity(matrices), matrices.shape))


def _eigh_jvp(decompose: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple:
    values, vectors = decompose(*primals)
    change = _hermitian_part(_product(_adjoint(vectors), _product(tangents[0], vectors)))
    turn = change * _inverse_gaps(values).astype(change.dtype)
    return (values, vectors), (_diagonal(change).real, _product(vectors, turn))


eigh.defjvp(partial(_eigh_jvp, eigh))
graded_eigh.defjvp(partial(_eigh_jvp, graded_eigh))


@svd.defjvp
def _svd_jvp(primals: tuple, tangents: tuple) -> tuple:
    left, values, right = found = svd(*primals)
    # `of_right` is dA V, `of_left` is dAᴴ U, and `over` is 1 / s, or 0 where s is 0.
    over = (1 / jnp.where(values > 0, values, jnp.inf))[..., None, :].astype(left.dtype)
    of_right, of_left = _product(tangents[0], _adjoint(right)), _product(_adjoint(*tangents), left)
    change = _product(_adjoint(left), of_right)
    gaps, scale = _inverse_gaps(values**2).astype(left.dtype), values.astype(left.dtype)
    # A pair of singular vectors is defined only up to a phase. The left one takes all its change.
    phase = _identity(change) * (change - _adjoint(change)) * over / 2
    left_turn = 2 * gaps * _hermitian_part(change * scale[..., None, :]) + phase
    right_turn = 2 * gaps * _hermitian_part(change * scale[..., None])
    dleft, dright = _product(left, left_turn), _product(_adjoint(right), right_turn)
    # If A is not square, the longer singular vectors also change outside the space that they span.
    if left.shape[-2] > values.shape[-1]:
        dleft += (of_right - _product(left, change)) * over
    if right.shape[-1] > values.shape[-1]:
        dright += (of_left - _adjoint(_product(change, right))) * over
    return found, (dleft, _diagonal(change).real, _adjoint(dright))


@cholesky.defjvp
def _cholesky_jvp(primals: tuple, tangents: tuple) -> tuple:
    factor = cholesky(*primals)
    # Lᴴ is upper triangular, so solving with it exchanges no rows and keeps every digit.
    undo = inverse(_adjoint(factor))
    change = _product(_adjoint(undo), _product(_hermitian_part(*tangents), undo))
    return factor, _product(factor, jnp.tril(change) / (1 + _identity(change)))


@solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    solution = solve(*primals)
    return solution, _product(inverse(primals[0]), tangents[1] - _product(tangents[0], solution))


def _in_small_batches(routine: Callable[..., Any], *stacks: Array) -> Any:
    batch = stacks[0].shape[:-2]
    work = max(math.prod(x.shape[-2:]) for x in stacks) * min(stacks[0].shape[-2:])
    on_cpu = partial(map_blocks, routine, width=max(MOST_CPU_WORK // work, 1), axis=0)
    on_gpu = partial(map_blocks, routine, width=_MOST_GPU_MATRICES, axis=0)

    def on_any_device(*flat: Array) -> Any:
        return lax.platform_dependent(*flat, cpu=on_cpu, default=on_gpu)

    flat = (x.reshape(math.prod(batch), *x.shape[-2:]) for x in stacks)
    found = lanewise(on_any_device, axis=0)(*flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)


def _inverse_gaps(values: Array) -> Array:
    """1 / (values[j] − values[i]) at (i, j), and 0 on the diagonal."""
    identity = _identity(values[..., None, :] + values[..., None])
    return 1 / (values[..., None, :] - values[..., None] + identity) - identity


def _identity(like: Array) -> Array:
    return lax.broadcast_to_rank(jnp.eye(like.shape[-1], dtype=like.dtype), like.ndim)


def _diagonal(matrices: Array) -> Array:
    return (matrices * _identity(matrices)).sum(-1)


def _hermitian_part(matrices: Array) -> Array:
    return (matrices + _adjoint(matrices)) / 2


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().mT
