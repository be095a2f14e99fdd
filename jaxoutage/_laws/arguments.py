"""The caller's arguments as arrays, or a `ValueError` that names the cure."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxoutage._numerics import checks


def not_negative(name: str, value: Any) -> Any:
    array = checks.as_real(name, value)
    checks.require_nonnegative(name, array)
    return array.copy() if isinstance(array, np.ndarray) else array  # the user may change theirs


def per_entry(name: str, value: Any, shape: checks.Shape) -> Any:
    """Real numbers ≥ 0 that broadcast against vectors of this shape, and do not lengthen them."""
    array = not_negative(name, value)
    if array.shape[-1:] not in ((), (1,), shape[-1:]):
        raise ValueError(
            f"{name} has shape {array.shape}, but its last axis must be 1 or the vector's length, "
            f"{shape[-1]}. For one value for each vector, pass {name}[..., None]."
        )
    checks.common_batch(**{"the vectors": shape[:-1], name: array.shape[:-1]})
    return array


def square_matrix(name: str, value: Any, shape: checks.Shape, cure: str) -> Any:
    """Complex matrices [..., N, N] that go with vectors of this shape."""
    matrix = checks.as_complex(name, value)
    if matrix.shape[-2:] != 2 * shape[-1:]:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must end in {2 * shape[-1:]} to match the "
            f"vectors. {cure}"
        )
    checks.common_batch(**{"the vectors": shape[:-1], name: matrix.shape[:-2]})
    return matrix.copy() if isinstance(matrix, np.ndarray) else matrix


def axis_number(axis: Any, shape: checks.Shape) -> int:
    """The argument `axis` as a number from 0 up."""
    number = checks.as_count("axis", axis, minimum=-(2**31))
    if not -len(shape) <= number < len(shape):
        raise ValueError(f"axis must be one of the axes of the shape {shape}, not {number}.")
    return number % len(shape)


def stream_numbers(signal: Any, streams: int) -> Any:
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
