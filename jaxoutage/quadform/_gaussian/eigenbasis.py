"""The `Form` of ‖X‖² for a Gaussian vector X, with exact derivatives at repeated eigenvalues.

The weights are the eigenvalues of the covariance, and each mean power is that of the mean along an
eigenvector. Differentiating `eigh` divides by the gaps between eigenvalues, and so fails where they
repeat, although the distribution is smooth there. So this file has its own rule.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, inner, largest, stored, total
from jaxoutage._numerics.linalg import eigenvalue_rounding, eigh
from jaxoutage._numerics.smoothness import not_negative, without_derivative
from jaxoutage._runtime import own_settings
from jaxoutage.quadform._form import Form


def norm_form(mean: Array, cov: Array) -> Form:
    """The form of ‖X‖² for X ~ CN(mean [n, *lanes], cov [n, n, *lanes]). The lanes broadcast."""
    if len(mean) == 1:
        return Form(*jnp.broadcast_arrays(not_negative(cov[0].real), abs2(mean)))
    return diagonalize(mean, cov)


def diagonalize(mean: Array, matrix: Array, rounding: float | None = None) -> Form:
    """The eigenvalues of a Hermitian matrix, and the power of `mean` along each eigenvector.

    An eigenvalue within `rounding` of 0 is made 0. Leave it None for a matrix that is positive
    semidefinite but for rounding.
    """
    return _diagonalize(rounding, mean, (matrix + matrix.conj().swapaxes(0, 1)) / 2)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _diagonalize(rounding: float | None, mean: Array, cov: Array) -> Form:
    return _Basis(rounding, mean, cov).form


@_diagonalize.defjvp
@own_settings()
def _diagonalize_jvp(rounding: float | None, primals: tuple, tangents: tuple) -> tuple[Form, Form]:
    basis = _Basis(rounding, *primals)
    return basis.form, basis.tangent(*tangents)


class _Basis:
    """An eigenbasis in which first derivatives are exact, even at repeated eigenvalues.

    Eigenvalues that are equal up to rounding form a group. Any basis of a group's eigenspace will
    do, so we take its first vector along the mean. The others then carry no mean, and every term
    of the derivative that would divide by a gap within the group is zero.
    """

    def __init__(self, rounding: float | None, mean: Array, cov: Array) -> None:
        values, self.vectors = eigh(cov, graded=rounding is None)
        eps, diagonal = jnp.finfo(values.dtype).eps, cov.diagonal(0, 0, 1).real
        diagonal = jnp.moveaxis(diagonal, -1, 0)
        if rounding is None:
            zero = eigenvalue_rounding(self.vectors, diagonal, 4 * len(values) * eps)
        else:
            zero = jnp.full_like(values, rounding)
        # Merging two eigenvalues costs an error of gap², and keeping them apart one of eps / gap.
        # So those within a relative gap of about √eps are merged. The zeros form one group.
        is_zero = (values if rounding is None else abs(values)) <= zero
        apart = abs(jnp.diff(values, axis=0)) > 2 * np.sqrt(eps) * abs(values[1:]) + zero[1:]
        apart = jnp.concatenate([jnp.ones_like(is_zero[:1]), apart | is_zero[:-1]])
        group = jnp.where(is_zero, 0, jnp.cumsum(apart, axis=0))
        # `together` marks all pairs within a group, and `first` the first member of each.
        self.together = group[:, None] == group
        earlier = np.tri(len(values), k=-1, dtype=bool)[(..., *[None] * (values.ndim - 1))]
        self.first = ~largest(self.together & earlier, 1)
        repeated = jnp.broadcast_to(largest(~self.first), values.shape)
        # This rule is only of first order, so second derivatives at a repeat are made NaN.
        values = without_derivative(values, diagonal, repeated)
        self.values = values - lax.stop_gradient(jnp.where(is_zero, values, 0))

        self.mean = stored(self._rotate(mean))
        self.power = self._group_sum(abs2(self.mean))
        has_mean = self.power > jnp.finfo(values.dtype).tiny / eps
        length = jnp.sqrt(jnp.where(has_mean, self.power, 1))
        self.direction = jnp.where(has_mean, self.mean * (1 / length), self.first)

    @property
    def form(self) -> Form:
        along = self._group_sum(abs2(self.direction) * self.values)
        return self._share(along, self._group_sum(self.values), self.power)

    def tangent(self, dmean: Array, dcov: Array) -> Form:
        """The change of `form`, by first-order perturbation theory."""
        half = inner(dcov[:, :, None], self.vectors[None], 1)
        change = inner(self.vectors.conj()[:, :, None], half[:, None], 0)
        within = jnp.where(self.together, self.direction.conj()[:, None] * self.direction, 0)
        gaps = jnp.where(self.together, 1, self.values[:, None] - self.values)
        across = jnp.where(self.together, 0, self.mean.conj()[:, None] * self.mean * (1 / gaps))
        power = (self.mean.conj() * self._rotate(dmean)).real + total((across * change).real, 1)
        return self._share(
            self._group_sum(total((within * change).real, 1)),
            self._group_sum(jnp.moveaxis(change.diagonal(0, 0, 1).real, -1, 0)),
            self._group_sum(2 * power),
        )

    def _share(self, along: Array, trace: Array, power: Array) -> Form:
        """In each group, the first term gets the mean and the variance `along` it.

        The other terms share the rest of the group's trace evenly.
        """
        size = self._group_sum(jnp.ones_like(self.values))
        rest = (trace - along) / jnp.maximum(size - 1, 1)
        return Form(jnp.where(self.first, along, rest), jnp.where(self.first, power, 0))

    def _rotate(self, vector: Array) -> Array:
        return total(self.vectors.conj() * vector[:, None])

    def _group_sum(self, values: Array) -> Array:
        return total(jnp.where(self.together, values, 0), 1)
