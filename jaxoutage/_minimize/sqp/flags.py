"""Decisions that are made once, however many arrays depend on them."""

from jax import Array

from jaxoutage._numerics.lanes import stored


def stored_flags(*flags: Array) -> list[Array]:
    """The same booleans, computed by one kernel and kept as the bits of one number.

    XLA would otherwise copy all the logic behind a flag into every kernel that reads it. That
    doubles the time to compile a search, and copies that round differently could disagree.
    """
    bits = stored(sum(flag * 2.0**place for place, flag in enumerate(flags))).astype(int)
    return [bits & (1 << place) > 0 for place in range(len(flags))]
