"""One `Gaussian` from several that the user declares to be independent."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxoutage._laws import algebra, arguments
from jaxoutage._laws.algebra import MeanAndCov
from jaxoutage._laws.gaussian import Gaussian
from jaxoutage._laws.vectors import Vectors
from jaxoutage._numerics import checks, host


def independent_sum(parts: Gaussian | Sequence[Gaussian], axis: int | None = None) -> Gaussian:
    """The sum of independent vectors, such as a direct and a reflected path.

    Args:
        parts: a list of `Gaussian`s of one length, whose batch axes broadcast. Or one `Gaussian`,
            whose vectors along `axis` are independent.
        axis: a batch axis of that one's `shape`. It is removed.
    """
    if axis is not None:
        return Gaussian._of(algebra.summed(_along(parts, axis)))
    moments = _listed(parts)
    if len(lengths := {h.mean.shape[-1] for h in moments}) > 1:
        raise ValueError(
            f"The vectors of a sum must have one length, but parts has {sorted(lengths)}. To put "
            "them end to end, use independent_join."
        )
    return Gaussian._of(algebra.summed(algebra.stacked(moments)))


def independent_join(parts: Gaussian | Sequence[Gaussian], axis: int | None = None) -> Gaussian:
    """Independent vectors end to end, such as those of several subcarriers.

    The result's `cov` is block-diagonal. The arguments are those of `independent_sum`, except that
    the vectors of a list may have any lengths.
    """
    if axis is not None:
        return Gaussian._of(algebra.joined(_along(parts, axis)))
    return Gaussian._of(algebra.concatenated(_listed(parts)))


def _listed(parts: Any) -> list[MeanAndCov]:
    """The moments of each part: all with `var`, or else all with `cov`."""
    if isinstance(parts, Vectors):
        _moments(parts)
        raise ValueError("parts is one Gaussian, so give the axis along which it is independent.")
    moments = [_moments(part) for part in parts] if hasattr(parts, "__iter__") else []
    if not moments:
        raise ValueError(f"parts must be a list of at least one Gaussian, not {parts!r}.")
    checks.common_batch(**{f"parts[{n}]": h.mean.shape[:-1] for n, h in enumerate(moments)})
    return moments if all(h.cov is None for h in moments) else list(map(algebra.dense, moments))


def _along(parts: Any, axis: Any) -> MeanAndCov:
    """The moments, with `axis` as the last batch axis."""
    if isinstance(parts, list | tuple):
        raise ValueError("axis is for a single Gaussian. With a list of parts, leave it out.")
    moments = _moments(parts)
    number, last = arguments.axis_number(axis, parts.shape), len(parts.shape) - 2
    if number > last or not parts.shape[number]:
        raise ValueError(
            f"axis must be a batch axis of the shape {parts.shape} that is not empty. The last "
            "axis is the vector: to add its entries, use h @ np.ones((N, 1))."
        )
    return jax.tree.map(lambda x: host.namespace(x).moveaxis(x, number, last), moments)


def _moments(part: Any) -> MeanAndCov:
    if isinstance(part, Gaussian):
        return part._moments
    if isinstance(part, Vectors):
        raise ValueError(f"parts must hold Gaussians, not an Ellipsoid. {part._why_not_two}")
    raise ValueError(
        f"parts must hold Gaussians, not {type(part).__name__}. For a vector that is known "
        "exactly, use Gaussian(mean, var=0)."
    )
