"""Argument checks.

A bad shape always raises an error. A bad value raises one if it is concrete. Under a trace it
cannot be seen, so the kernels give NaN for that draw instead.
"""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._runtime import host_memory

Shape = tuple[int, ...]


def real_dtype() -> np.dtype:
    """float64 under `jax_enable_x64`, else float32."""
    return jnp.result_type(float)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_real(name: str, value: Any, dtype: np.dtype | None = None) -> Any:
    """`value` at the working precision. Concrete values stay concrete, even under `jit`."""
    array = as_numbers(name, value)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, not {array.dtype}: pass its real part or modulus.")
    return _cast(name, array, real_dtype() if dtype is None else dtype)


def as_complex(name: str, value: Any) -> Any:
    """Like `as_real`, for complex values."""
    return _cast(name, as_numbers(name, value), jnp.result_type(complex))


def as_number(name: str, value: Any) -> Any:
    """Like `as_real`, for one number that may be traced."""
    number = as_real(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}.")
    return number


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number that fixes a shape or a loop, and so cannot be traced."""
    try:
        count = operator.index(value)
    except TypeError:
        cure = " Under jit, make it a static argument." if is_traced(value) else ""
        raise ValueError(f"{name} must be a whole number, not {value!r}.{cure}") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    return count


def require_memory(name: str, count: int, bytes_each: float) -> None:
    """Refuse at once a count that would end, after a long wait, in running out of memory."""
    needed = count * bytes_each
    if needed > 2**28 and needed > host_memory():
        raise ValueError(
            f"{name} is {count:,}, which needs about {needed / 2**30:,.1f} GiB, but this machine "
            f"has {host_memory() / 2**30:,.1f} GiB. Ask for fewer at a time."
        )


def as_flag(name: str, value: Any) -> bool:
    """A bool that decides which code is compiled, and so cannot be traced."""
    if not isinstance(value, bool | np.bool_):
        cure = " Under jit, make it a static argument." if is_traced(value) else ""
        raise ValueError(f"{name} must be True or False, not {value!r}.{cure}")
    return bool(value)


def as_key(key: Any) -> Array:
    """A single JAX random key, typed or in the older uint32 form."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    return key


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], rule: str) -> None:
    """Raise, naming the first offender, unless `holds` is true throughout a concrete `value`."""
    if is_traced(value):
        return
    array = np.asarray(value)
    good = np.asarray(holds(array))
    if not good.all():
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        where = f"{name}[{', '.join(map(str, index))}]" if index else "it"
        found = f"is {array[index]:.6g}" if good.shape == array.shape else "is not"
        raise ValueError(f"{name} must be {rule}, but {where} {found}.")


def require_nonnegative(name: str, value: Any, cure: str = "") -> None:
    """Raise unless a result of `as_real` is finite and at least 0. `cure` ends the message."""
    if is_traced(value):
        return
    array = np.asarray(value)
    # Read as unsigned integers, NaN and the negative floats are larger than infinity. So one
    # maximum shows that an array is valid.
    bits = f"u{array.itemsize}"
    if array.view(bits).max(initial=0) >= np.array(np.inf, array.dtype).view(bits):
        require(name, array, is_nonnegative, f"finite and not negative{cure}")


def require_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def is_nonnegative(value: Any) -> Any:
    """Finite and at least zero, for NumPy and JAX arrays alike."""
    return (value >= 0) & (value < np.inf)


def with_two_axes(name: str, array: Any, sizes: tuple[int, int], axes: tuple[str, str]) -> Any:
    """Check a per-link or per-stream argument: one value, or both axes, each full or 1."""
    if array.ndim == 0:
        return array[None, None]
    if array.ndim == 1:
        raise ValueError(
            f"{name} has one axis, {array.shape}, which could run over {axes[0]}s or {axes[1]}s. "
            f"Pass {name}[:, None] for one value per {axes[0]}, {name}[None, :] for one per "
            f"{axes[1]}, or {name}[:, None, None] for a batch."
        )
    if any(got not in (1, full) for got, full in zip(array.shape[-2:], sizes, strict=True)):
        raise ValueError(
            f"{name} has shape {array.shape}, but its last axes must be ({axes[0]}, {axes[1]}) = "
            f"{sizes}, each full or 1."
        )
    return array


def common_batch(**shapes: Shape) -> Shape:
    """The broadcast of several arguments' batch shapes."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch axes do not broadcast: {found}. Give each the same size or size 1."
        ) from None


def nan_unless(valid: Array, value: Array) -> Array:
    """`value` with NaN in the invalid draws; `valid` covers the leading axes."""
    return jnp.where(valid.reshape(valid.shape + (1,) * (value.ndim - valid.ndim)), value, jnp.nan)


def as_numbers(name: str, value: Any) -> Any:
    """`value` as a NumPy or JAX array of its own type."""
    try:
        if not isinstance(value, jax.Array):
            value = _as_array(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise ValueError(f"{name} must hold numbers, not values of type {value.dtype}.")
    return value


def _as_array(value: Any) -> Any:
    """Integers beyond 64 bits and fractions, which NumPy keeps as objects, become floats."""
    if is_traced(value):
        return jnp.asarray(jax.tree.map(lambda x: float(x) if type(x) is int else x, value))
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
        return array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    return array


def _cast(name: str, array: Any, dtype: np.dtype) -> Any:
    if is_traced(array):
        return array.astype(dtype)
    if array.dtype == dtype:
        return array
    array = np.asarray(array)
    if array.size and np.issubdtype(array.dtype, np.inexact):
        # An array that rounds to all zeros or to infinity would pass for a different problem.
        largest = float(np.abs(array[np.isfinite(array)]).max(initial=0))
        limits = np.finfo(dtype)
        if largest and not float(limits.tiny) <= largest <= float(limits.max):
            raise ValueError(
                f"{name} has magnitude {largest:.3g}, outside the range of {dtype}. Rescale it, "
                "or call jax.config.update('jax_enable_x64', True) first."
            )
    return array.astype(dtype)
