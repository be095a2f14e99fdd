"""What linear operations do to the moments of a Gaussian vector. Arrays are batch-first.

An ellipsoid's centre and matrix change in the same way, and are held as a mean and a covariance.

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
from jaxoutage._numerics.checks import Shape, is_nonnegative, is_traced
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
        h = dense(h)  # copies of one entry are not independent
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
    cov = _matmul(xp, matrix.mT, right)
    return _aligned(
        xp, MeanAndCov(mean, cov if h.cov is None else _mended(xp, cov, h, matrix), None)
    )


def _mended(xp: Any, cov: Any, h: MeanAndCov, matrix: Any) -> Any:
    """The covariance of h @ W, kept Hermitian and semidefinite for beams in a null of h's errors.

    Such a beam's variance is mostly rounding, of either sign, and is raised by that rounding.
    """
    eps, (entries, streams) = np.finfo(cov.dtype).eps, matrix.shape[-2:]
    terms = (_diagonal(xp, h.cov)[..., None] * abs2(matrix)).sum(-2)
    is_lost = _diagonal(xp, cov) < min(1e8 * eps, 0.01) * terms
    lift = xp.where(is_lost, (2 * streams + entries) * eps * terms, 0)
    lift = lift if xp is np else lax.stop_gradient(lift)
    return (cov + cov.conj().mT) / 2 + xp.where(np.eye(streams, dtype=bool), lift[..., None], 0)


@_operation
def covariance(xp: Any, h: MeanAndCov) -> Any:
    if h.var is None:
        return h.cov
    return xp.where(np.eye(h.var.shape[-1], dtype=bool), h.var[..., None], 0).astype(h.mean.dtype)


@_operation
def variances(xp: Any, h: MeanAndCov) -> Any:
    return h.var if h.cov is None else _diagonal(xp, h.cov)


@_operation
def stacked(xp: Any, parts: list[MeanAndCov]) -> MeanAndCov:
    """Vectors of one length and one kind, along a new last batch axis."""
    shape = np.broadcast_shapes(*(h.mean.shape for h in parts))
    parts = [_aligned(xp, h._replace(mean=xp.broadcast_to(h.mean, shape))) for h in parts]
    return jax.tree.map(lambda *leaves: xp.stack(leaves, len(shape) - 1), *parts)


@_operation
def summed(xp: Any, h: MeanAndCov) -> MeanAndCov:
    """The sum of independent vectors, which lie along the last batch axis."""
    return jax.tree.map(lambda x: x.sum(h.mean.ndim - 2), h)


@_operation
def joined(xp: Any, h: MeanAndCov) -> MeanAndCov:
    """Those vectors end to end."""
    *batch, count, size = h.mean.shape
    mean = h.mean.reshape(*batch, count * size)
    if h.cov is None:
        return MeanAndCov(mean, None, h.var.reshape(mean.shape))
    blocks = xp.where(np.eye(count, dtype=bool)[:, None, :, None], h.cov[..., None, :], 0)
    return MeanAndCov(mean, blocks.reshape(*mean.shape, count * size), None)


@_operation
def concatenated(xp: Any, parts: list[MeanAndCov]) -> MeanAndCov:
    """Independent vectors of one kind and any lengths, end to end."""
    batch = np.broadcast_shapes(*(h.mean.shape[:-1] for h in parts))
    means = [xp.broadcast_to(h.mean, batch + h.mean.shape[-1:]) for h in parts]
    parts = [_aligned(xp, h._replace(mean=mean)) for h, mean in zip(parts, means, strict=True)]
    mean = xp.concatenate(means, -1)
    if parts[0].cov is None:
        return MeanAndCov(mean, None, xp.concatenate([h.var for h in parts], -1))
    edges = np.cumsum([0] + [x.shape[-1] for x in means]).tolist()
    rows = [
        xp.pad(h.cov, [(0, 0)] * (len(batch) + 1) + [(start, edges[-1] - stop)])
        for h, start, stop in zip(parts, edges, edges[1:], strict=False)
    ]
    return MeanAndCov(mean, xp.concatenate(rows, -2), None)


@_operation
def elements(xp: Any, tree: Any, batch: Any, places: Any) -> Any:
    """The elements at `places` of a flattened batch, whose shape is that of `batch`. −1 is NaN."""

    def each(x: Any) -> Any:
        own = x.shape[batch.ndim :]
        flat = x.reshape(batch.size, math.prod(own))
        chosen = flat[places] if xp is np else _take(xp, flat.T, places.reshape(1, -1)).T
        chosen = chosen.reshape(places.shape + own).astype(x.dtype)
        is_known = places.reshape(places.shape + (1,) * len(own)) >= 0
        return xp.where(is_known, chosen, np.nan) if np.issubdtype(x.dtype, np.inexact) else chosen

    return jax.tree.map(each, tree)


def dense(h: MeanAndCov) -> MeanAndCov:
    """With a full covariance."""
    return h if h.var is None else MeanAndCov(h.mean, covariance(h), None)


def places(shape: Shape, index: Any) -> Any:
    """Where `array[index]` lies in the flattened array. A traced index out of range gives −1."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    if is_traced(index):
        return jnp.asarray(numbers).at[index].get(mode="fill", fill_value=-1)
    return np.asarray(numbers[index])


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


@functools.partial(jax.jit, static_argnums=(2, 3))
@dispatch.own_settings()
def draw(h: MeanAndCov, key: jax.Array, samples: int, in_ball: bool = False) -> jax.Array:
    """Independent samples [samples, ..., N] of mean + root u, for a normal u or one in the ball."""
    size = h.mean.shape[-1]
    white = jax.random.normal(key, (samples, *h.mean.shape[:-1], size + in_ball), h.mean.dtype)
    if in_ball:  # Without its last complex entry, a point on the sphere is uniform in the ball.
        white = (white * lax.rsqrt(abs2(white).sum(-1, keepdims=True)))[..., :size]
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


def _diagonal(xp: Any, cov: Any) -> Any:
    return xp.where(np.eye(cov.shape[-1], dtype=bool), cov.real, 0).sum(-1)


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
