"""Users with unequal numbers of antennas or streams, held in arrays that are padded with zeros."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxoutage._numerics import checks

# One whole number for each user, or for each transmitter.
Counts = tuple[int, ...]


def per_user(name: str, value: Any, users: int, minimum: int = 1, who: str = "user") -> Counts:
    """One count for each user or transmitter, from a single count or a sequence of them."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return (checks.as_count(name, value, minimum),) * users
    if len(value) != users:
        raise ValueError(f"{name} must be one number or {users}, one per {who}, not {len(value)}.")
    return tuple(checks.as_count(name, count, minimum) for count in value)


def antenna_counts(name: str, value: Any, users: int, size: int, who: str = "user") -> Counts:
    """Each user's or transmitter's number of antennas, in arrays that are padded to `size`."""
    counts = per_user(name, size if value is None else value, users, who=who)
    if max(counts) != size:
        raise ValueError(
            f"The largest of {name} must be {size}, as in estimate, not {max(counts)}."
        )
    return counts


def mask(counts: Counts) -> np.ndarray:
    """[K, max(counts)]: true for the antennas or streams that exist, and false for the padding."""
    return np.arange(max(counts)) < np.array(counts)[:, None]


def link_mask(rx_counts: Counts, tx_counts: Counts) -> np.ndarray:
    """[K, L, Nr, Nt]: true where both antennas exist."""
    return mask(rx_counts)[:, None, :, None] & mask(tx_counts)[None, :, None, :]


def is_ragged(value: Any) -> bool:
    """Whether `value` is a nested list whose blocks differ in shape."""
    if not isinstance(value, list | tuple) or not all(isinstance(r, list | tuple) for r in value):
        return False
    return len({checks.as_complex("estimate", block).shape for row in value for block in row}) > 1


def pad_links(blocks: Any) -> tuple[Any, Counts, Counts]:
    """A K × L nested list of matrices as one array, and the numbers of antennas on each side."""
    if not _is_table(blocks):
        raise ValueError(
            "estimate must be K lists of K matrices, or of L with serving: "
            "estimate[receiver][transmitter]."
        )
    rows = [
        [_as_matrix(f"estimate[{k}][{i}]", block) for i, block in enumerate(row)]
        for k, row in enumerate(blocks)
    ]
    users, transmitters = len(rows), len(rows[0])
    rx_counts = tuple(rows[k][k % transmitters].shape[-2] for k in range(users))
    tx_counts = tuple(rows[i % users][i].shape[-1] for i in range(transmitters))
    for k, i in np.ndindex(users, transmitters):
        if rows[k][i].shape[-2:] != (rx_counts[k], tx_counts[i]):
            raise ValueError(
                f"estimate[{k}][{i}] has shape {rows[k][i].shape}, but receiver {k} has "
                f"{rx_counts[k]} antennas and transmitter {i} has {tx_counts[i]}. "
                "The order is estimate[receiver][transmitter]."
            )
    return _stack("estimate", rows), rx_counts, tx_counts


def pad_correlation(name: str, value: Any, counts: Counts, link_axis: int, others: int) -> Any:
    """A list of correlations, or a K × L nested list of them, as one padded array.

    Args:
        counts: the numbers of antennas on the side that the correlations describe.
        link_axis: 0 if that side is the receivers', and 1 if it is the transmitters'.
        others: how many transmitters or receivers there are on the other side.
    """
    if not isinstance(value, list | tuple):
        return value
    links = (others, len(counts)) if link_axis == 1 else (len(counts), others)
    per_link = _is_table(value) and all(e is None or np.ndim(e) >= 2 for r in value for e in r)
    if per_link and (len(value), len(value[0])) != links:
        raise ValueError(
            f"{name} must list {links[0]} × {links[1]} matrices, one for each link, not "
            f"{len(value)} × {len(value[0])}."
        )
    if not per_link and len(value) != len(counts):
        who = "transmitters" if link_axis == 1 and others != len(counts) else "users"
        raise ValueError(f"{name} must list {len(counts)} {who}' matrices, not {len(value)}.")

    def block(entry: Any, user: int) -> Any:
        matrix = _as_matrix(name, np.eye(counts[user]) if entry is None else entry)
        if matrix.shape[-2:] != (counts[user],) * 2:
            raise ValueError(
                f"{name} has a matrix of shape {matrix.shape} for user {user}, who has "
                f"{counts[user]} antennas on that side."
            )
        return matrix

    if per_link:
        rows = [
            [block(entry, (k, i)[link_axis]) for i, entry in enumerate(row)]
            for k, row in enumerate(value)
        ]
    else:
        blocks = [block(entry, user) for user, entry in enumerate(value)]
        rows = [blocks] if link_axis == 1 else [[matrix] for matrix in blocks]
    return _stack(name, rows)


def pad_users(name: str, matrices: Sequence[Any]) -> Any:
    """A list of K matrices as one array [..., K, rows, columns]."""
    row = [_as_matrix(f"{name}[{k}]", matrix) for k, matrix in enumerate(matrices)]
    return _stack(name, [row])[..., 0, :, :, :]


def _is_table(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(row, list | tuple) and len(row) == len(value[0]) > 0 for row in value)
    )


def _as_matrix(name: str, value: Any) -> Any:
    matrix = checks.as_complex(name, value)
    if matrix.ndim < 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    return matrix


def _stack(name: str, rows: list[list[Any]]) -> Any:
    """Pad a table of matrices to one size and batch shape, and stack them along axes −4 and −3."""
    xp: Any = jnp if checks.is_traced(rows) else np
    shapes = {f"{name}[{k}][{i}]": b.shape for k, r in enumerate(rows) for i, b in enumerate(r)}
    batch = checks.common_batch(**{key: shape[:-2] for key, shape in shapes.items()})
    height, width = (max(shape[axis] for shape in shapes.values()) for axis in (-2, -1))

    def padded(block: Any) -> Any:
        widths = [(0, height - block.shape[-2]), (0, width - block.shape[-1])]
        return xp.pad(
            xp.broadcast_to(block, batch + block.shape[-2:]), [(0, 0)] * len(batch) + widths
        )

    return xp.stack([xp.stack([padded(block) for block in row], -3) for row in rows], -4)
