"""Tests that matrices are Hermitian and positive semidefinite, concrete or traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._numerics import lapack
from jaxoutage._numerics.checks import require

# The rounding allowed, relative to the trace. It covers a matrix once stored in single precision.
_TOLERANCE = 1e-6
_UNROLL_LIMIT = 3


def require_hermitian(name: str, matrix: Any, indefinite: bool = False) -> None:
    require(name, matrix, np.isfinite, "finite")
    rule = "Hermitian (equal to its conjugate transpose)"
    require(name, matrix, lambda value: is_hermitian(value, indefinite), rule)


def require_semidefinite(name: str, matrix: Any, unless: str = "") -> None:
    """Raise unless a concrete stack of matrices [..., n, n] is positive semidefinite."""

    def has_no_negative_eigenvalue(value: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(value)[..., 0] >= -_slack(value)

    require_hermitian(name, matrix)
    rule = f"positive semidefinite (no eigenvalue < 0){unless}"
    require(name, matrix, has_no_negative_eigenvalue, rule)


def is_semidefinite(matrix: Array) -> Array:
    """The same test for traced matrices [..., n, n], as a mask [...]."""
    matrix = jax.lax.stop_gradient(matrix)
    slack = _slack(matrix)
    good = is_hermitian(matrix)
    # With the slack added to its diagonal, a semidefinite matrix has only positive Cholesky pivots.
    rest = matrix / jnp.where(slack > 0, slack, 1)[..., None, None] + jnp.eye(matrix.shape[-1])
    if matrix.shape[-1] > _UNROLL_LIMIT:
        return good & jnp.isfinite(lapack.cholesky(rest)[..., -1, -1])
    for _ in range(matrix.shape[-1]):
        pivot = rest[..., :1, :1].real
        good &= pivot[..., 0, 0] > 0
        rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * (rest[..., :1, 1:] * (1 / pivot))
    return good


def _slack(matrix: Any) -> Any:
    return _TOLERANCE * abs(matrix.diagonal(0, -2, -1)).sum(-1)


def is_hermitian(matrix: Any, indefinite: bool = False) -> Any:
    mismatch = abs(matrix - matrix.conj().swapaxes(-1, -2))
    slack = _slack(matrix)
    if indefinite:  # it may have nothing on its diagonal
        slack += _TOLERANCE * abs(matrix).max((-2, -1))
    return (mismatch <= slack[..., None, None]).all((-2, -1))
