"""A circular complex Gaussian vector, which the user transforms like an array."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxoutage._laws import algebra
from jaxoutage._laws.algebra import MeanAndCov
from jaxoutage._laws.kernels import Terms
from jaxoutage._laws.law import Law
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage._numerics.hermitian import require_semidefinite

_MIXES_VECTORS = (
    "would join entries of different vectors, and a Gaussian does not know how those are "
    "correlated. Each vector lies along the last axis."
)


@jax.tree_util.register_pytree_with_keys_class
class Gaussian:
    """Circular complex Gaussian vectors x ~ CN(mean, cov), such as a channel given its estimate.

    The last axis is the vector, and any axes before it are a batch of vectors. The operations
    `h @ W`, `h + a`, `h - a`, `h * a`, `h / a`, `h.conj()` and `h[index]` give the distribution of
    that operation on a sample, with NumPy's broadcasting. `W` and `a` are arrays, not random.
    `sinr` and `power` then give the law of what a receiver hears.

    A `Gaussian` is a pytree whose leaves all have its batch axes. Invalid values raise a
    `ValueError`. Under a trace they cannot, and give NaN in the results of that vector alone.

    Args:
        mean: [..., N], in any unit of amplitude.
        cov: [..., N, N], where `cov[..., i, j]` is E xᵢ xⱼ* about the mean. It must be Hermitian
            and positive semidefinite, and may be singular.
        var: instead of `cov`, the variances E |xᵢ − meanᵢ|² of independent entries. It broadcasts
            against `mean`, so one value for each vector has the shape [..., 1].
    """

    __array_ufunc__ = None  # so that NumPy leaves `array + h` to us

    def __init__(
        self, mean: ArrayLike, cov: ArrayLike | None = None, *, var: ArrayLike | None = None
    ) -> None:
        centre = _constant("mean", mean, as_vector=False)
        if centre.ndim == 0 or centre.shape[-1] == 0:
            raise ValueError(
                f"mean has shape {centre.shape}, but must be [..., N]. For one entry, pass [mean]."
            )
        if (cov is None) == (var is None):
            raise ValueError(
                "Give either cov, a matrix [..., N, N], or var, the variances of independent "
                "entries. For a vector that is known exactly, pass var=0."
            )
        if cov is None:
            given = MeanAndCov(centre, None, _per_entry("var", var, centre.shape))
        else:
            given = MeanAndCov(centre, _checked_cov(cov, centre.shape), None)
        self._moments: MeanAndCov = algebra.screened(given)

    @property
    def mean(self) -> Array:
        """E x, [..., N]."""
        return self._moments.mean

    @property
    def cov(self) -> Array:
        """E xᵢ xⱼ* about the mean, [..., N, N]."""
        return algebra.covariance(self._moments)

    @property
    def var(self) -> Array:
        """The diagonal of `cov`, [..., N]."""
        return algebra.variances(self._moments)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample, [..., N]."""
        return self.mean.shape

    def sinr(
        self, signal: ArrayLike, interference: ArrayLike = 1.0, *, noise_var: ArrayLike
    ) -> Law:
        """The law of |y_signal|² / (Σ interference_s |y_s|² + noise_var), over the other s.

        This vector y [..., S] holds the amplitude with which a receiver hears each of S streams.
        An SINR with no signal is 0, even if its denominator is 0 as well.

        Args:
            signal: the number of the wanted stream. Integers, which broadcast against the batch
                axes: `np.arange(K)` gives stream k to receiver k.
            interference: the share ≥ 0 of each other stream's power that disturbs, [..., S]. It is
                0 for a stream that is cancelled, and 0.01 for one that is cancelled to 1%.
            noise_var: the noise power ≥ 0, [...], in the units of |y|².
        """
        noise = _not_negative("noise_var", noise_var)
        weights = _per_entry("interference", interference, self.shape)
        return self._law(weights, noise, _stream_numbers(signal, self.shape[-1]))

    def power(self, weights: ArrayLike = 1.0) -> Law:
        """The law of Σ weights_s |y_s|², such as a leaked or a harvested power.

        Args:
            weights: ≥ 0, and broadcast against this vector y [..., S].
        """
        weights = _per_entry("weights", weights, self.shape)
        return self._law(weights, np.zeros((), checks.real_dtype()), None)

    def sample(self, key: Array, samples: int) -> Array:
        """Random samples [samples, ..., N]. Each vector of the batch is drawn independently."""
        return algebra.draw(self._moments, checks.as_key(key), checks.as_count("samples", samples))

    def conj(self) -> "Gaussian":
        """The complex conjugate. A paper's hᴴ w is `h.conj() @ w`."""
        return _of(algebra.conjugate(self._moments))

    def __matmul__(self, other: ArrayLike) -> "Gaussian":
        matrix = _constant("W", other, as_vector=False)
        if matrix.ndim == 1 and len(self.shape) > 1:
            raise ValueError(f"h @ w for one beam w {_MIXES_VECTORS} Use h @ w[:, None].")
        matrix = host.select(matrix, (..., None)) if matrix.ndim == 1 else matrix
        if matrix.ndim == 0 or matrix.shape[-2] != self.shape[-1] or matrix.shape[-1] == 0:
            raise ValueError(
                f"In h @ W, h has shape {self.shape}, so W must be [..., {self.shape[-1]}, S] with "
                f"a column for each stream, but it has shape {np.shape(other)}."
            )
        if len(self.shape) > 1 and matrix.ndim > 2:  # as in NumPy, all rows of h meet the same W
            checks.common_batch(h=self.shape[:-2], W=matrix.shape[:-2])
            matrix = host.select(matrix, (..., None, slice(None), slice(None)))
        return _of(algebra.product(self._moments, matrix))

    def __rmatmul__(self, other: ArrayLike) -> "Gaussian":
        if len(self.shape) > 1:
            raise ValueError(f"A @ h {_MIXES_VECTORS} To apply A to each, use h @ A.T.")
        matrix = _constant("A", other, as_vector=False)
        return self @ (
            host.namespace(matrix).swapaxes(matrix, -1, -2) if matrix.ndim > 1 else matrix
        )

    def __add__(self, other: ArrayLike) -> "Gaussian":
        return self._affine(1, other)

    def __sub__(self, other: ArrayLike) -> "Gaussian":
        return -self._affine(-1, other)

    def __rsub__(self, other: ArrayLike) -> "Gaussian":
        return self._affine(-1, other)

    def __mul__(self, other: ArrayLike) -> "Gaussian":
        return self._affine(other, 0)

    def __truediv__(self, other: ArrayLike) -> "Gaussian":
        divisor = _constant("a", other)
        checks.require("a", divisor, lambda value: value != 0, "nonzero in h / a")
        with dispatch.own_settings():
            return self * (1 / host.namespace(divisor).asarray(divisor))

    def __neg__(self) -> "Gaussian":
        return self._affine(-1, 0)

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, index: Any) -> "Gaussian":
        places, moments = np.arange(math.prod(self.shape)).reshape(self.shape), self._moments
        if checks.is_traced(index):
            chosen: Any = jnp.asarray(places).at[index].get(mode="fill", fill_value=-1)
        else:
            chosen = places[index]
        chosen = chosen if chosen.ndim else chosen[None]
        if chosen.shape[-1] == 0:
            raise ValueError("h[index] leaves no entry on the last axis, which is the vector.")
        may_repeat = checks.is_traced(chosen)
        if not may_repeat:
            if np.any(chosen // self.shape[-1] != chosen[..., :1] // self.shape[-1]):
                raise ValueError(f"This index {_MIXES_VECTORS} Keep it, as h[..., [0]] does.")
            may_repeat = not np.diff(np.sort(chosen)).all()
        if may_repeat:  # copies of one entry are not independent
            moments = MeanAndCov(self.mean, self.cov, None)
        return _of(algebra.selection(moments, chosen))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, MeanAndCov._fields)
        return list(zip(keys, self._moments, strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Gaussian":
        return _of(MeanAndCov(*children))

    def __repr__(self) -> str:
        return f"Gaussian(shape={np.shape(self.mean)})"

    def _affine(self, factor: Any, shift: Any) -> "Gaussian":
        factor, shift = _constant("a", factor), _constant("a", shift)
        for array in (factor, shift):
            checks.common_batch(h=self.shape, a=array.shape)
        return _of(algebra.affine(self._moments, factor, shift))

    def _law(self, weights: Any, noise: Any, signal: Any) -> Law:
        streams = self.shape[-1]
        shapes = {"y": self.shape[:-1], "its weights": weights.shape[:-1], "noise_var": noise.shape}
        batch = checks.common_batch(**shapes, signal=np.shape(signal))
        mean, weights = (algebra.spread(x, (*batch, streams)) for x in (self.mean, weights))
        noise, signal = jax.tree.map(lambda x: algebra.spread(x, batch), (noise, signal))
        cov = algebra.spread(self.cov, (*batch, streams, streams))
        return Law(Terms(mean, cov, weights, noise, signal))


def _of(moments: MeanAndCov) -> Gaussian:
    """A `Gaussian` made without checks, as JAX needs for gradients and placeholders."""
    made = object.__new__(Gaussian)
    made._moments = moments
    return made


def _constant(name: str, value: Any, as_vector: bool = True) -> Any:
    """An operand that must not be random, as a complex array."""
    if isinstance(value, Gaussian):
        raise ValueError(
            f"{name} is a Gaussian too, and nothing says that the two are independent. If they "
            "are, their sum is Gaussian(a.mean + b.mean, a.cov + b.cov). A product of two is not "
            "Gaussian."
        )
    array = checks.as_complex(name, value)
    checks.require(name, array, np.isfinite, "finite (no NaN or infinity)")
    return algebra.spread(array, (1,)) if as_vector and array.ndim == 0 else array


def _not_negative(name: str, value: Any) -> Any:
    array = checks.as_real(name, value)
    checks.require_nonnegative(name, array)
    return array.copy() if isinstance(array, np.ndarray) else array  # the user may change theirs


def _per_entry(name: str, value: Any, shape: checks.Shape) -> Any:
    """Real numbers ≥ 0 that broadcast against vectors of this shape, and do not lengthen them."""
    array = _not_negative(name, value)
    if array.shape[-1:] not in ((), (1,), shape[-1:]):
        raise ValueError(
            f"{name} has shape {array.shape}, but its last axis must be 1 or the vector's length, "
            f"{shape[-1]}. For one value for each vector, pass {name}[..., None]."
        )
    checks.common_batch(**{"the vectors": shape[:-1], name: array.shape[:-1]})
    return array


def _checked_cov(cov: Any, shape: checks.Shape) -> Any:
    matrix = checks.as_complex("cov", cov)
    if matrix.shape[-2:] != 2 * shape[-1:]:
        raise ValueError(
            f"cov has shape {matrix.shape}, but must end in {2 * shape[-1:]} to match mean. For "
            "the variances of independent entries, pass var= instead."
        )
    checks.common_batch(mean=shape[:-1], cov=matrix.shape[:-2])
    require_semidefinite("cov", matrix)
    return matrix


def _stream_numbers(signal: Any, streams: int) -> Any:
    """The argument `signal` as numbers from 0 up. A negative number counts from the end."""
    xp: Any = jnp if checks.is_traced(signal) else np
    numbers = xp.asarray(signal)
    if not jnp.issubdtype(numbers.dtype, jnp.integer):
        raise ValueError(
            f"signal must hold the integer numbers of streams, not values of type {numbers.dtype}."
        )
    rule = f"the number of one of the {streams} streams on the last axis"
    checks.require("signal", numbers, lambda k: (k >= -streams) & (k < streams), rule)
    return (xp.where(numbers < 0, numbers + streams, numbers)).astype(np.int32)
