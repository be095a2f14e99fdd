"""`from_gaussian`: the terms of a quadratic form in a correlated Gaussian vector."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._numerics import checks, dispatch
from jaxoutage._numerics.dispatch import Cost, PerDraw
from jaxoutage._numerics.hermitian import (
    is_hermitian,
    is_semidefinite,
    require_hermitian,
    require_semidefinite,
)
from jaxoutage.quadform._gaussian.eigenbasis import norm_form
from jaxoutage.quadform._gaussian.matrix import positive_form, signed_form


def from_gaussian(
    mean: ArrayLike, cov: ArrayLike, matrix: ArrayLike | None = None, *, indefinite: bool = False
) -> tuple[Array, Array]:
    """The weights and mean powers of Q = Xᴴ matrix X, for X ~ CN(mean, cov).

    Passed on to any function of this module, they give exact first derivatives, also where
    eigenvalues repeat. Second derivatives there are NaN.

    Args:
        mean: [..., n], complex.
        cov: [..., n, n], Hermitian and positive semidefinite.
        matrix: [..., n, n], likewise. None is the identity.
        indefinite: let `matrix` be any Hermitian matrix. If `cov` is singular, Q may then hold a
            normal term, such as 2 Re z, which no weight describes: that is a `ValueError`, or
            NaN under a trace.

    Returns:
        `(weights, mean_powers)`, both [..., n]. Of equal weights, the first has all the mean power.
    """
    indefinite = checks.as_flag("indefinite", indefinite) and matrix is not None
    arrays = _checked(mean, cov, matrix, indefinite)
    size = arrays["mean"].shape[-1]
    per_draw = {n: PerDraw(x, x.shape[: -1 if n == "mean" else -2]) for n, x in arrays.items()}
    cost = Cost(3e-7 * size**2 + 3e-8 * size**3, 1.5, max(20_000 // size**2, 1))
    weights, powers = dispatch.run(_terms, per_draw, cost, static={"indefinite": indefinite})
    if indefinite:
        rule = (
            "far enough from singular that Q holds no normal term (add a small multiple of the "
            "identity to it)"
        )
        checks.require("cov", weights, lambda w: np.isfinite(w).all(-1), rule)
    return weights, powers


def _checked(mean: Any, cov: Any, matrix: Any, indefinite: bool) -> dict[str, Any]:
    """The arguments as complex arrays, by name."""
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
        if name == "matrix" and indefinite:
            require_hermitian(name, value, indefinite)
        else:
            require_semidefinite(name, value, " unless indefinite=True" * (name == "matrix"))
    batches = {name: value.shape[:-2] for name, value in matrices.items()}
    checks.common_batch(mean=vector.shape[:-1], **batches)
    return {"mean": vector, **matrices}


def _terms(
    mean: Array, cov: Array, indefinite: bool, matrix: Array | None = None
) -> tuple[Array, Array]:
    valid = jnp.isfinite(mean).all(-1) & is_semidefinite(cov)
    if matrix is not None:
        valid &= is_hermitian(matrix, indefinite) if indefinite else is_semidefinite(matrix)

    def screened(x: Array) -> Array:
        return jnp.where(valid[:, None, None], x, jnp.eye(mean.shape[-1]))

    mean, cov = jnp.where(valid[:, None], mean, 0), screened(cov)
    if matrix is None:
        form = norm_form(mean.T, jnp.moveaxis(cov, 0, -1))
    else:
        form = (signed_form if indefinite else positive_form)(mean, cov, screened(matrix))
    return checks.nan_unless(valid, form.weights.T), checks.nan_unless(valid, form.powers.T)
