"""Powers of two, which rescale without rounding."""

import jax.numpy as jnp
from jax import Array, lax


def binary_exponent(x: Array) -> Array:
    """⌊log₂ |x|⌋ as a float, kept where both 2^that and its reciprocal are normal numbers."""
    limits = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(abs(lax.stop_gradient(x)), f"int{limits.bits}")
    biased = (bits >> limits.nmant).astype(x.dtype)
    return jnp.clip(biased + (limits.minexp - 1), limits.minexp, -limits.minexp)


def power_of_two(exponent: Array) -> Array:
    """2^exponent for a whole float, and 0 below the normal numbers."""
    limits = jnp.finfo(exponent.dtype)
    biased = jnp.maximum(exponent - (limits.minexp - 1), 0).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(biased << limits.nmant, exponent.dtype)
