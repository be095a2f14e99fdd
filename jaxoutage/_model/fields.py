"""The checks of a `Channel`'s arguments. Each returns its argument as an array."""

from typing import Any

import numpy as np

from jaxoutage._model import repeated
from jaxoutage._model.padding import Counts
from jaxoutage._numerics import checks, host
from jaxoutage._numerics.hermitian import require_semidefinite

LINK_AXES = ("receiver", "transmitter")


def checked_estimate(estimate: Any, pairs: bool) -> Any:
    """[..., K, L, Nr, Nt]. With `pairs`, transmitter k serves user k, so L must equal K."""
    links = checks.as_complex("estimate", estimate)
    if links.ndim < 4 or 0 in links.shape[-4:]:
        raise ValueError(
            f"estimate has shape {links.shape}, but must be [..., K, {'K' if pairs else 'L'}, Nr, "
            "Nt]: receiver, transmitter, receive antenna, transmit antenna. One user is "
            "estimate[None, None], and Channel.downlink takes [..., K, Nt]."
        )
    if pairs and links.shape[-4] != links.shape[-3]:
        raise ValueError(
            f"estimate has shape {links.shape}, but must be [..., K, K, Nr, Nt]: receiver, "
            f"transmitter, receive antenna, transmit antenna. For {links.shape[-4]} users and "
            f"{links.shape[-3]} transmitters, pass serving: each user's transmitter, from 0."
        )
    checks.require("estimate", links, np.isfinite, "finite (no NaN or infinity)")
    return links


def checked_serving(serving: Any, users: int, transmitters: int | None) -> Counts:
    """Each user's transmitter. With `transmitters` None, there may be any number of them."""
    if serving is None:
        return tuple(range(users))
    if checks.is_traced(serving):
        raise ValueError("serving fixes shapes, so it cannot be traced: make it a static tuple.")
    if np.ndim(serving) != 1 or len(serving) != users:
        raise ValueError(
            f"serving must list the transmitter of each of the {users} users, the same in every "
            f"draw, but has shape {np.shape(serving)}. For one base station, pass [0] * {users}."
        )
    numbers = tuple(checks.as_count("serving", n, minimum=0) for n in np.asarray(serving).tolist())
    if transmitters is not None and max(numbers) >= transmitters:
        raise ValueError(
            f"serving holds {max(numbers)}, but there are {transmitters} transmitters, counted "
            f"from 0 to {transmitters - 1}."
        )
    return numbers


def checked_noise(noise_var: Any, users: int) -> Any:
    noise = checks.as_real("noise_var", noise_var)
    require_last_axis("noise_var", noise, users, "receiver")
    checks.require_nonnegative("noise_var", noise)
    return noise


def checked_error(error_var: Any, links: tuple[int, int]) -> Any:
    error = checks.as_real("error_var", error_var)
    checks.require_nonnegative("error_var", error)
    return checks.with_two_axes("error_var", error, links, LINK_AXES)


def checked_correlation(name: str, value: Any, links: tuple[int, int], antennas: int) -> Any:
    """None, or [..., K or 1, L or 1, N, N]. A matrix that a view repeats is checked only once."""
    if value is None:
        return None
    matrix = repeated.as_complex(name, value)
    if matrix.shape[-2:] != (antennas, antennas):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must end in ({antennas}, {antennas}) to match "
            "the antennas of estimate."
        )
    if matrix.ndim == 3:
        raise ValueError(
            f"{name} has one leading axis, {matrix.shape}, which could run over receivers or "
            f"transmitters. Pass {name}[:, None] for one matrix per receiver, {name}[None, :] for "
            f"one per transmitter, or {name}[:, None, None] for a batch."
        )
    if any(size not in (1, full) for size, full in zip(matrix.shape[-4:-2], links, strict=False)):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but its link axes must be {links}, each full or 1."
        )
    require_semidefinite(name, repeated.distinct(matrix))
    return _add_axes(matrix, (0, 1)) if matrix.ndim == 2 else matrix


def as_one_cell(estimate: Any, error_var: Any, tx_corr: Any) -> tuple[Any, Any, Any]:
    """Add the axes of one transmitter and one receive antenna to a downlink's arguments."""
    rows = checks.as_complex("estimate", estimate)
    if rows.ndim < 2 or 0 in rows.shape[-2:]:
        raise ValueError(
            f"estimate has shape {rows.shape}, but must be [..., K, Nt]: one row for each user. "
            "One user is estimate[None]."
        )
    users = rows.shape[-2]
    error = checks.as_real("error_var", error_var)
    require_last_axis("error_var", error, users, "user")
    matrix = None if tx_corr is None else repeated.as_complex("tx_corr", tx_corr)
    if matrix is not None and matrix.ndim > 2:
        if matrix.shape[-3] not in (1, users):
            raise ValueError(
                f"tx_corr has shape {matrix.shape}, but must be [Nt, Nt], or [..., K, Nt, Nt] for "
                f"the {users} users. Pass tx_corr[:, None] for one matrix per draw."
            )
        matrix = _add_axes(matrix, (-3,))
    return _add_axes(rows, (-3, -2)), _add_axes(error, (-1,)) if error.ndim else error, matrix


def require_last_axis(name: str, array: Any, size: int, who: str) -> None:
    """Raise unless `array` is one value, or has one for each receiver, user or transmitter."""
    if array.ndim and array.shape[-1] not in (1, size):
        raise ValueError(
            f"{name} has shape {array.shape}, but its last axis must be the {size} {who}s, or 1. "
            f"Pass {name}[:, None] for one value per draw."
        )


def _add_axes(array: Any, axes: tuple[int, ...]) -> Any:
    xp = host.namespace(array)
    return xp.expand_dims(xp.asarray(array), axes)
