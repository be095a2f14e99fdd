"""What linear operations do to the moments of a Gaussian vector. Arrays are batch-first.

Concrete arrays stay in NumPy, which compiles nothing. Under a trace each operation is one `jit`.

Traced input cannot be refused, so an invalid vector is marked by NaN in its mean, and its
covariance stays finite. No operation multiplies by NaN: that would put NaN into the gradient of an
array that valid vectors share, such as the beams.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxoutage._numerics import dispatch, host, lapack
from jaxoutage._numerics.checks import Shape, is_nonnegative
from jaxoutage._numerics.hermitian import is_semidefinite
from jaxoutage._numerics.lanes import abs2

# Selecting by a mask takes (entries to choose from) × (entries chosen) operations. Above this many,
# `_take` indexes instead.
_MOST_MASK_ENTRIES = 2**16


class MeanAndCov(NamedTuple):
    """Exactly one of `cov` and `var` is None. All the arrays have the same batch axes."""

    mean: Any  # [..., N]
    cov: Any  # [..., N, N]
    var: Any  # [..., N], for independent entries


def _operation(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(xp, *arrays)`, with NumPy as `xp` wherever the arrays allow it."""
    compiled = jax.jit(functools.partial(function, jnp))

    @functools.wraps(function)
    def call(*arrays: Any) -> Any:
        if host.namespace(arrays) is np:
            return function(np, *jax.tree.map(np.asarray, arrays))
        with dispatch.own_settings():
            return compiled(*arrays)

    return call


@_operation
def screened(xp: Any, given: MeanAndCov) -> MeanAndCov:
    """The user's arrays with common batch axes, and with NaN in the means of invalid vectors."""
    # NumPy's arrays were checked already. They are copied, since the user may go on to change them.
    mean, cov, var = jax.tree.map(xp.array, given)
    if xp is jnp and var is None:
        valid = is_semidefinite(cov)[..., None]
        mean, cov = jnp.where(valid, mean, jnp.nan), jnp.where(valid[..., None], cov, 0)
    elif xp is jnp:
        valid = is_nonnegative(var)
        mean, var = jnp.where(valid, mean, jnp.nan), jnp.where(valid, var, 0)
    return _aligned(xp, MeanAndCov(mean, cov, var))


@_operation
def conjugate(xp: Any, h: MeanAndCov) -> MeanAndCov:
    return MeanAndCov(h.mean.conj(), None if h.cov is None else h.cov.conj(), h.var)


@_operation
def affine(xp: Any, h: MeanAndCov, factor: Any, shift: Any) -> MeanAndCov:
    """factor · h + shift, entry by entry."""
    if h.mean.shape[-1] < max(factor.shape[-1], shift.shape[-1]):
        h = MeanAndCov(h.mean, covariance(h), None)  # copies of one entry are not independent
    (mean, known), (factor, usable) = _finite(xp, h.mean), _finite(xp, factor)
    mean = xp.where(known & usable, mean * factor + shift, np.nan)
    if h.var is not None:
        return _aligned(xp, MeanAndCov(mean, None, h.var * abs2(factor)))
    return _aligned(
        xp, MeanAndCov(mean, h.cov * factor[..., None] * factor.conj()[..., None, :], None)
    )


@_operation
def product(xp: Any, h: MeanAndCov, matrix: Any) -> MeanAndCov:
    """h @ W for each vector, with W = `matrix` [..., N, S]. Its covariance is Wᵀ cov W*."""
    (mean, known), (matrix, usable) = _finite(xp, h.mean), _finite(xp, matrix)
    valid = known.all(-1, keepdims=True) & usable.all(-2)
    mean = xp.where(valid, _matmul(xp, mean[..., None, :], matrix)[..., 0, :], np.nan)
    right = h.var[..., None] * matrix.conj() if h.cov is None else _matmul(xp, h.cov, matrix.conj())
    return _aligned(xp, MeanAndCov(mean, _matmul(xp, matrix.mT, right), None))


@_operation
def covariance(xp: Any, h: MeanAndCov) -> Any:
    if h.var is None:
        return h.cov
    return xp.where(np.eye(h.var.shape[-1], dtype=bool), h.var[..., None], 0).astype(h.mean.dtype)


@_operation
def variances(xp: Any, h: MeanAndCov) -> Any:
    if h.cov is None:
        return h.var
    return xp.where(np.eye(h.cov.shape[-1], dtype=bool), h.cov.real, 0).sum(-1)


@_operation
def selection(xp: Any, h: MeanAndCov, places: Any) -> MeanAndCov:
    """The entries at `places` [..., M] of the flattened mean.

    A new vector is NaN unless all its places lie in one old vector. With `var`, they must differ.
    """
    size = h.mean.shape[-1]
    rows, columns = places // size, places % size
    valid = ((rows == rows[..., :1]) & (places >= 0)).all(-1, keepdims=True)

    def of_rows(x: Any) -> Any:
        flat = x.reshape(math.prod(h.mean.shape[:-1]), math.prod(x.shape[h.mean.ndim - 1 :]))
        chosen = _take(xp, flat.T, rows[..., 0].reshape(1, -1)).T
        return chosen.reshape(rows.shape[:-1] + x.shape[h.mean.ndim - 1 :])

    mean, cov, var = jax.tree.map(of_rows, h)
    mean = xp.where(valid, _take(xp, mean, columns), np.nan)
    if cov is None:
        return MeanAndCov(mean, None, _take(xp, var, columns))
    columns = columns[..., None, :]
    return MeanAndCov(mean, _take(xp, _take(xp, cov, columns).mT, columns).mT, None)


@functools.partial(jax.jit, static_argnums=2)
@dispatch.own_settings()
def draw(h: MeanAndCov, key: jax.Array, samples: int) -> jax.Array:
    """Independent samples of each vector, [samples, ..., N]."""
    white = jax.random.normal(key, (samples, *h.mean.shape), h.mean.dtype)
    if h.cov is None:
        return h.mean + jnp.sqrt(h.var) * white
    values, vectors = lapack.eigh(h.cov)
    white *= jnp.sqrt(jnp.maximum(values, 0))
    return h.mean + jnp.einsum("...ij,s...j->s...i", vectors, white, precision="highest")


def spread(array: Any, shape: Shape) -> Any:
    """`array` broadcast to `shape`. A concrete array is not copied."""
    xp = host.namespace(array)
    return array if xp is jnp and array.shape == shape else xp.broadcast_to(array, shape)


def _aligned(xp: Any, h: MeanAndCov) -> MeanAndCov:
    other = h.var.shape if h.cov is None else h.cov.shape[:-1]
    shape = np.broadcast_shapes(h.mean.shape, other)
    return MeanAndCov(
        xp.broadcast_to(h.mean, shape),
        None if h.cov is None else xp.broadcast_to(h.cov, shape + shape[-1:]),
        None if h.var is None else xp.broadcast_to(h.var, shape),
    )


def _finite(xp: Any, array: Any) -> tuple[Any, Any]:
    """The array with 0 for NaN and infinity, and the mask of its other entries."""
    good = xp.isfinite(array)
    return xp.where(good, array, 0), good


def _matmul(xp: Any, a: Any, b: Any) -> Any:
    return a @ b if xp is np else jnp.matmul(a, b, precision="highest")


def _take(xp: Any, values: Any, index: Any) -> Any:
    """`take_along_axis` on the last axis, without a complex scatter in its derivative.

    A GPU runs a scatter of complex numbers one index at a time.
    """
    size = values.shape[-1]
    if xp is np:
        return np.take_along_axis(values, index, -1)
    if size * index.shape[-1] <= _MOST_MASK_ENTRIES:
        return jnp.where(index[..., None] == np.arange(size), values[..., None, :], 0).sum(-1)
    if jnp.iscomplexobj(values):
        return lax.complex(_take(xp, values.real, index), _take(xp, values.imag, index))
    return jnp.take_along_axis(values, index, -1)
