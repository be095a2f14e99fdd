"""Uncertain vectors, which the user transforms like an array: what both kinds of them share."""

from typing import Any, ClassVar, Generic, NoReturn, Self, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxoutage._laws import algebra, arguments
from jaxoutage._laws.algebra import MeanAndCov
from jaxoutage._laws.batch import marker, require_marker
from jaxoutage._laws.terms import PowerTerms, QuadraticTerms, RatioTerms, SinrTerms
from jaxoutage._numerics import checks, dispatch, host
from jaxoutage._numerics.hermitian import require_hermitian

Outcome = TypeVar("Outcome")

_MIXES_VECTORS = (
    "would join entries of different vectors, and nothing says how those are related. Each vector "
    "lies along the last axis."
)


class Vectors(Generic[Outcome]):
    """A batch of vectors, each known up to an error. What is computed from one is an `Outcome`."""

    __array_ufunc__ = None  # so that NumPy leaves `array + h` to us
    _why_not_two: ClassVar[str]
    _leaves: MeanAndCov
    _marker: Any

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample, [..., N]."""
        return self._moments.mean.shape

    def sinr(
        self, signal: ArrayLike, interference: ArrayLike = 1.0, *, noise_var: ArrayLike
    ) -> Outcome:
        """The law or range of |y_signal|² / (Σ_{s ≠ signal} interference_s |y_s|² + noise_var).

        This vector y [..., S] holds the amplitude with which a receiver hears each of S streams.
        An SINR with no signal is 0, even if its denominator is 0 as well.

        Args:
            signal: the number of the wanted stream. Integers, which broadcast against the batch
                axes: `np.arange(K)` gives stream k to receiver k.
            interference: the share ≥ 0 of each other stream's power that disturbs, [..., S]. It is
                0 for a stream that is cancelled, and 0.01 for one that is cancelled to 1%. The
                signal's own entry is ignored: for distortion of the signal, use `ratio`.
            noise_var: the noise power ≥ 0, [...], in the units of |y|².
        """
        noise = arguments.not_negative("noise_var", noise_var)
        weights = arguments.per_entry("interference", interference, self.shape)
        number = arguments.stream_numbers(signal, self.shape[-1])
        given = {"its weights": (weights, 1), "noise_var": (noise, 0), "signal": (number, 0)}
        return self._measured(SinrTerms, algebra.dense(self._moments)[:2], given)

    def ratio(self, signal: ArrayLike, interference: ArrayLike, *, noise_var: ArrayLike) -> Outcome:
        """The law or range of Σ signal_s |y_s|² / (Σ interference_s |y_s|² + noise_var).

        Several entries may be wanted, as when repeats are combined. An entry may also count on both
        sides, as a signal does that the hardware distorts. With no signal the ratio is 0.

        Args:
            signal, interference: weights ≥ 0, which broadcast against this vector y [..., S].
            noise_var: the noise power ≥ 0, [...], in the units of |y|².
        """
        given = {
            "signal": (arguments.per_entry("signal", signal, self.shape), 1),
            "interference": (arguments.per_entry("interference", interference, self.shape), 1),
            "noise_var": (arguments.not_negative("noise_var", noise_var), 0),
        }
        return self._measured(RatioTerms, algebra.dense(self._moments)[:2], given)

    def power(self, weights: ArrayLike = 1.0) -> Outcome:
        """The law or range of Σ weights_s |y_s|², such as a leaked or a harvested power.

        Args:
            weights: ≥ 0, and broadcast against this vector y [..., S].
        """
        given = {"its weights": (arguments.per_entry("weights", weights, self.shape), 1)}
        return self._measured(PowerTerms, self._moments, given)

    def quadratic(self, A: ArrayLike) -> Outcome:
        """The law or range of yᴴ A y = Σ yᵢ* Aᵢⱼ yⱼ, such as a difference of two powers.

        Args:
            A: [..., S, S], Hermitian. It may be indefinite or singular.
        """
        cure = "For weights on the diagonal, pass np.diag(weights), or use power."
        matrix = arguments.square_matrix("A", A, self.shape, cure)
        try:
            require_hermitian("A", matrix, indefinite=True)
        except ValueError as error:
            cure = "For the real part of yᴴ A y, pass (A + A.conj().mT) / 2."
            raise ValueError(f"{error} {cure}" if np.isfinite(matrix).all() else error) from None
        return self._measured(QuadraticTerms, algebra.dense(self._moments)[:2], {"A": (matrix, 2)})

    def conj(self) -> Self:
        """The complex conjugate. A paper's hᴴ w is `h.conj() @ w`."""
        return self._of(algebra.conjugate(self._moments))

    def __matmul__(self, other: ArrayLike) -> Self:
        matrix = constant("W", other, as_vector=False)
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
        return self._of(algebra.product(self._moments, matrix))

    def __rmatmul__(self, other: ArrayLike) -> Self:
        if len(self.shape) > 1:
            raise ValueError(f"A @ h {_MIXES_VECTORS} To apply A to each, use h @ A.T.")
        matrix = constant("A", other, as_vector=False)
        return self @ (
            host.namespace(matrix).swapaxes(matrix, -1, -2) if matrix.ndim > 1 else matrix
        )

    def __add__(self, other: ArrayLike) -> Self:
        return self._affine(1, other)

    def __sub__(self, other: ArrayLike) -> Self:
        return -self._affine(-1, other)

    def __rsub__(self, other: Any) -> Self:
        return self._affine(-1, other)

    def __mul__(self, other: ArrayLike) -> Self:
        return self._affine(other, 0)

    def __truediv__(self, other: ArrayLike) -> Self:
        divisor = constant("a", other)
        checks.require("a", divisor, lambda value: value != 0, "nonzero in h / a")
        with dispatch.own_settings():
            return self * (1 / host.namespace(divisor).asarray(divisor))

    def __neg__(self) -> Self:
        return self._affine(-1, 0)

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, index: Any) -> Self:
        chosen, moments = algebra.places(self.shape, index), self._moments
        chosen = chosen if chosen.ndim else chosen[None]
        if chosen.shape[-1] == 0:
            raise ValueError("h[index] leaves no entry on the last axis, which is the vector.")
        may_repeat = checks.is_traced(chosen)
        if not may_repeat:
            if np.any(chosen // self.shape[-1] != chosen[..., :1] // self.shape[-1]):
                raise ValueError(f"This index {_MIXES_VECTORS} Keep it, as h[..., [0]] does.")
            may_repeat = not np.diff(np.sort(chosen)).all()
        if may_repeat:  # copies of one entry are not independent
            moments = algebra.dense(moments)
        return self._of(algebra.selection(moments, chosen))

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            f"{self!r} is not an array, and NumPy's functions do not apply. Use its operators "
            "and indexing: h @ W for np.dot, and h[..., ::-1] for np.flip."
        )

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, (*MeanAndCov._fields, "marker"))
        return list(zip(keys, (*self._leaves, self._marker), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        """Made without checks, as JAX needs for gradients and placeholders."""
        made = object.__new__(cls)
        *leaves, made._marker = children
        made._leaves = MeanAndCov(*leaves)
        return made

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={np.shape(self._leaves.mean)})"

    @property
    def _moments(self) -> MeanAndCov:
        require_marker(self._marker, self._leaves.mean.shape[:-1], 1 + (self._leaves.var is None))
        return self._leaves

    def _hold(self, moments: MeanAndCov) -> Self:
        self._leaves = moments
        self._marker = marker(moments.mean.shape[:-1], 1 + (moments.var is None))
        return self

    @classmethod
    def _of(cls, moments: MeanAndCov) -> Self:
        return object.__new__(cls)._hold(moments)

    def _outcome(self, terms: Any, shape: checks.Shape) -> Outcome:
        raise NotImplementedError

    def _affine(self, factor: Any, shift: Any) -> Self:
        factor, shift = constant("a", factor), constant("a", shift)
        for array in (factor, shift):
            checks.common_batch(h=self.shape, a=array.shape)
        return self._of(algebra.affine(self._moments, factor, shift))

    def _measured(self, kind: Any, moments: Any, given: dict[str, tuple[Any, int]]) -> Outcome:
        """`given` holds the terms after the moments, each with the number of its own axes."""
        batches = {name: x.shape[: max(x.ndim - own, 0)] for name, (x, own) in given.items()}
        batch = checks.common_batch(y=self.shape[:-1], **batches)
        rank, size = len(self.shape) - 1, self.shape[-1:]
        moments = jax.tree.map(lambda x: algebra.spread(x, batch + x.shape[rank:]), tuple(moments))
        others = (algebra.spread(x, batch + size * own) for x, own in given.values())
        return self._outcome(kind(*moments, *others), batch)


def centre_of(name: str, value: Any) -> Any:
    """The vectors [..., N] about which the errors lie."""
    centre = constant(name, value, as_vector=False)
    if centre.ndim == 0 or centre.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {centre.shape}, but must be [..., N]. For one entry, pass [{name}]."
        )
    return centre


def constant(name: str, value: Any, as_vector: bool = True) -> Any:
    """An operand that must be known exactly, as a complex array."""
    if isinstance(value, Vectors):
        raise ValueError(f"{name} is uncertain too. {value._why_not_two}")
    array = checks.as_complex(name, value)
    checks.require(name, array, np.isfinite, "finite (no NaN or infinity)")
    return algebra.spread(array, (1,)) if as_vector and array.ndim == 0 else array
