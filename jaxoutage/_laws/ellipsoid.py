"""A vector whose error is bounded, and the range of what is computed from it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxoutage._laws import algebra, arguments
from jaxoutage._laws.algebra import MeanAndCov
from jaxoutage._laws.batch import Batch
from jaxoutage._laws.terms import PowerTerms, QuadraticTerms
from jaxoutage._laws.vectors import Vectors, centre_of
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage._numerics.hermitian import require_semidefinite
from jaxoutage.quadform import _core


class Range(Batch):
    """The values that an SINR, a power or a form takes on an `Ellipsoid`.

    It holds one range for each element of `shape`, and can be indexed like an array of that shape.
    Its ends are never inside the true range, and have exact first derivatives.
    """

    def min(self) -> Array:
        """The least value, such as the worst-case SINR."""
        return self._run("_end", work=3, side=np.ones((), checks.real_dtype()))

    def max(self) -> Array:
        """The greatest value, such as the most that an eavesdropper can hear."""
        return self._run("_end", work=3, side=-np.ones((), checks.real_dtype()))

    def __repr__(self) -> str:
        return f"<range over an Ellipsoid, shape {np.shape(self._marker)[:-2]}>"

    def _end(self, side: Array) -> Array:
        valid, given = self._terms.screened()
        if isinstance(self._terms, QuadraticTerms):
            value = side * _core.least_value(given._replace(matrix=side * given.matrix))
        elif isinstance(self._terms, PowerTerms):
            value = side * _core.least_value(
                _core.Quadratic(given.mean, given.cov, side * given.signal)
            )
            value = jnp.where(value > 0, value, 0)
        else:
            value = _core.extreme_quotient(lax.stop_gradient(side), given)
        return jnp.where(valid, value, jnp.nan)


class Ellipsoid(Vectors[Range]):
    """The complex vectors center + root u with ‖u‖ ≤ 1, such as a channel with a bounded error.

    It has the operations of a `Gaussian`, and each gives the set of that operation's results.
    `sinr`, `ratio`, `power` and `quadratic` give a range, with the methods `min` and `max`.

    Args:
        center: [..., N]. The last axis is the vector, and any axes before it are a batch.
        matrix: root rootᴴ, [..., N, N]. It must be Hermitian and positive semidefinite, and may be
            singular. Operations change it exactly as they change a covariance.
        radius: instead of `matrix`, the radius ≥ 0 of a ball. It broadcasts against the batch axes,
            so one value for each vector has the shape [...].
    """

    _why_not_two = (
        "A sum or a product of two ellipsoids is not an ellipsoid. Put both errors in one vector, "
        "or use a ball whose radius is the sum of the two radii."
    )

    def __init__(
        self, center: ArrayLike, matrix: ArrayLike | None = None, *, radius: ArrayLike | None = None
    ) -> None:
        centre = centre_of("center", center)
        if (matrix is None) == (radius is None):
            raise ValueError("Give either matrix, [..., N, N], or the radius of a ball.")
        if matrix is None:
            given = MeanAndCov(centre, None, _squared_radius(radius, centre.shape))
        else:
            cure = "For a ball, pass radius= instead."
            checked = arguments.square_matrix("matrix", matrix, centre.shape, cure)
            require_semidefinite("matrix", checked)
            given = MeanAndCov(centre, checked, None)
        self._hold(algebra.screened(given))

    @property
    def center(self) -> Array:
        """[..., N]."""
        return self._leaves.mean

    @property
    def matrix(self) -> Array:
        """root rootᴴ, [..., N, N]."""
        return algebra.covariance(self._moments)

    def sample(self, key: Array, samples: int) -> Array:
        """Random points of each set, [samples, ..., N], with u uniform in the ball."""
        count = checks.as_count("samples", samples)
        return algebra.draw(self._moments, checks.as_key(key), count, True)

    def _outcome(self, terms: Any, shape: checks.Shape) -> Range:
        return Range(terms, shape)


@dispatch.own_settings()
def _squared_radius(radius: Any, shape: checks.Shape) -> Any:
    """[..., 1]. A traced radius that is negative stays so, and is found invalid."""
    radius = arguments.not_negative("radius", radius)
    checks.common_batch(**{"the vectors": shape[:-1], "radius": radius.shape})
    xp = host.namespace(radius)
    radius = xp.asarray(radius)[..., None]
    radius = xp.where(checks.is_nonnegative(radius), radius, -1)
    return radius * abs(radius)
