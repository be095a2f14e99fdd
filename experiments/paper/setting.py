"""The paper's three-user channels, and the aligned beams that several figures share."""

import functools

import jax
from jax.typing import ArrayLike

import jaxoutage as jo

SEED = 0
USERS = 3


def draws(quick: bool) -> int:
    """How many channel estimates a mean is taken over."""
    return 16 if quick else 1000


def channel(
    snr_db: ArrayLike,
    k_factor: ArrayLike,
    *,
    draws: int | None = None,
    antennas: int = 2,
    correlation: ArrayLike = 0.0,
) -> jo.Channel:
    """The same estimates at every setting. A single one is the first of any number of draws."""
    key = jax.random.key(SEED)
    return jo.random_channel(
        jax.random.fold_in(key, 0) if draws is None else key,
        USERS,
        antennas,
        antennas,
        snr_db=snr_db,
        k_factor=k_factor,
        correlation=correlation,
        draws=draws,
    )


@functools.cache
def aligned_beams(quick: bool) -> jo.Beams:
    """IIA beams for every 2×2 draw. They depend on the estimates alone, so on no setting."""
    return jo.interference_alignment(channel(15.0, 10.0, draws=draws(quick)))
