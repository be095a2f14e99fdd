"""The public distribution functions, with batch axes first."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._numerics import checks
from jaxoutage._numerics.hermitian import is_semidefinite, require_semidefinite
from jaxoutage._numerics.lanes import from_lanes, to_lanes
from jaxoutage.quadform import _arguments, _tails
from jaxoutage.quadform._gaussian import norm_form
from jaxoutage.quadform._quantile import quantile
from jaxoutage.quadform._tails import Method


def sf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """The upper tail Pr{Q > x} of Q = Σ |√w z + m|², with independent z ~ CN(0, 1).

    Args:
        x: the threshold, [...], in the units of the weights.
        weights: w ≥ 0, [..., n]. A zero weight makes its term the constant |m|².
        mean_powers: |m|², [..., n].
        method: "auto" is right everywhere. "series" is the residue series alone, and gives NaN
            where its estimated relative error passes 1e-6 (1e-3 in float32). "contour" is the
            contour rule alone.
        terms: how many terms of the series are summed at each pole.

    Returns:
        An array of the broadcast batch shape [...].
    """
    arguments = _arguments.checked_threshold(x, weights, mean_powers)
    return _value(*arguments, "sf", Method.checked(method, terms), log=False)


def logsf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """log Pr{Q > x}, accurate far below the smallest float. The model and shapes are as in `sf`."""
    arguments = _arguments.checked_threshold(x, weights, mean_powers)
    return _value(*arguments, "sf", Method.checked(method, terms), log=True)


def cdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """Pr{Q ≤ x}, with a small relative error. The model and shapes are as in `sf`."""
    arguments = _arguments.checked_threshold(x, weights, mean_powers)
    return _value(*arguments, "cdf", Method.checked(method, terms), log=False)


def logcdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """log Pr{Q ≤ x}. The model and shapes are as in `sf`."""
    arguments = _arguments.checked_threshold(x, weights, mean_powers)
    return _value(*arguments, "cdf", Method.checked(method, terms), log=True)


def pdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """The density of Q at x, per unit of x. The model and shapes are as in `sf`."""
    arguments = _arguments.checked_threshold(x, weights, mean_powers)
    return _value(*arguments, "pdf", Method.checked(method, terms), log=False)


def logpdf(
    x: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """The log of the density of Q at x. The model and shapes are as in `sf`."""
    arguments = _arguments.checked_threshold(x, weights, mean_powers)
    return _value(*arguments, "pdf", Method.checked(method, terms), log=True)


def isf(
    p: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """The x at which Pr{Q > x} = p, for p [...] in [0, 1]. The model and shapes are as in `sf`.

    Derivatives are those of the root, by the implicit function theorem.
    """
    arguments = _arguments.checked_probability(p, weights, mean_powers)
    return _quantile(*arguments, "sf", Method.checked(method, terms))


def ppf(
    p: ArrayLike,
    weights: ArrayLike,
    mean_powers: ArrayLike,
    *,
    method: str = "auto",
    terms: int = 40,
) -> Array:
    """The x at which Pr{Q ≤ x} = p. Otherwise like `isf`."""
    arguments = _arguments.checked_probability(p, weights, mean_powers)
    return _quantile(*arguments, "cdf", Method.checked(method, terms))


def from_gaussian(
    mean: ArrayLike, cov: ArrayLike, matrix: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The weights and mean powers of Q = Xᴴ matrix X, for X ~ CN(mean, cov).

    Passed on to any function of this module, they give exact first derivatives, also where
    eigenvalues repeat. Second derivatives there are NaN.

    Args:
        mean: [..., n], complex.
        cov: [..., n, n], Hermitian and positive semidefinite.
        matrix: [..., n, n], likewise. None is the identity.

    Returns:
        `(weights, mean_powers)`, both [..., n]. Of equal weights, the first has all the mean power.
    """
    vector = checks.as_complex("mean", mean)
    if vector.ndim == 0 or vector.shape[-1] == 0:
        raise ValueError(f"mean has shape {vector.shape}, but must be a vector, [..., n].")
    checks.require("mean", vector, np.isfinite, "finite")
    given = {"cov": cov} if matrix is None else {"cov": cov, "matrix": matrix}
    matrices = {name: checks.as_complex(name, value) for name, value in given.items()}
    for name, value in matrices.items():
        if value.shape[-2:] != 2 * vector.shape[-1:]:
            raise ValueError(
                f"{name} has shape {value.shape}, but must end in {2 * vector.shape[-1:]} to "
                "match mean."
            )
        require_semidefinite(name, value)
    batches = {name: value.shape[:-2] for name, value in matrices.items()}
    return _from_gaussian(
        checks.common_batch(mean=vector.shape[:-1], **batches), vector, **matrices
    )


@partial(jax.jit, static_argnames=("kind", "method", "log"))
def _value(x: Array, weights: Array, powers: Array, kind: str, method: Method, log: bool) -> Array:
    value = _arguments.on_lanes(
        partial(_tails.log_value, kind=kind, method=method), x, weights, powers
    )
    return value if log else jnp.exp(value)


@partial(jax.jit, static_argnames=("kind", "method"))
def _quantile(p: Array, weights: Array, powers: Array, kind: str, method: Method) -> Array:
    p = jnp.where(_arguments.is_probability(p), p, jnp.nan)
    return _arguments.on_lanes(partial(quantile, kind=kind, method=method), p, weights, powers)


@partial(jax.jit, static_argnums=0)
def _from_gaussian(
    batch: checks.Shape, mean: Array, cov: Array, matrix: Array | None = None
) -> tuple[Array, Array]:
    valid = jnp.isfinite(mean).all(-1) & is_semidefinite(cov)
    valid = jnp.broadcast_to(valid if matrix is None else valid & is_semidefinite(matrix), batch)
    identity = jnp.eye(mean.shape[-1])
    mean, cov = (
        jnp.where(valid[..., None], mean, 0),
        jnp.where(valid[..., None, None], cov, identity),
    )
    if matrix is not None:
        factor = _cholesky(jnp.where(valid[..., None, None], matrix, identity)).conj().mT
        mean = (factor * mean[..., None, :]).sum(-1)
        cov = jnp.einsum(
            "...ij,...jk,...lk->...il", factor, cov, factor.conj(), precision="highest"
        )
    weights, powers = norm_form(to_lanes(mean, batch, 1), to_lanes(cov, batch, 2))
    return (
        checks.nan_unless(valid, from_lanes(weights, batch)),
        checks.nan_unless(valid, from_lanes(powers, batch)),
    )


def _cholesky(matrix: Array) -> Array:
    """A factor that stays differentiable if the matrix is singular, by lifting it one rounding."""
    values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(matrix))
    limits, size = jnp.finfo(values.dtype), matrix.shape[-1]
    lift = jnp.maximum(2 * size * limits.eps * values[..., -1] + limits.tiny - values[..., 0], 0)
    return jnp.linalg.cholesky(matrix + lift[..., None, None] * jnp.eye(size))
