"""Powers of two, by which numbers can be rescaled without any rounding."""

import jax.numpy as jnp
from jax import Array, lax


def binary_exponent(x: Array) -> Array:
    """⌊log₂ |x|⌋ as a float, clipped so that 2 to that power and its reciprocal are normal."""
    limits = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(abs(lax.stop_gradient(x)), f"int{limits.bits}")
    biased = (bits >> limits.nmant).astype(x.dtype)
    return jnp.clip(biased + (limits.minexp - 1), limits.minexp, -limits.minexp)


def power_of_two(exponent: Array) -> Array:
    """2^exponent, for an exponent that is a whole number. Below the normal floats it is 0."""
    limits = jnp.finfo(exponent.dtype)
    biased = jnp.maximum(exponent - (limits.minexp - 1), 0).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(biased << limits.nmant, exponent.dtype)
