"""Read the links' spatial correlations, from which a sweep estimates channels by pilots."""

from typing import Any

import numpy as np

from jaxoutage._files.atomic import PathLike
from jaxoutage._files.axes import DRAW, USERS, arrange, parse_axes, with_rank, without_trailing_ones
from jaxoutage._files.channels import setting
from jaxoutage._files.channels.contents import Contents, last_name
from jaxoutage._files.containers.archive import MAX_BYTES
from jaxoutage._files.containers.formats import open_archive
from jaxoutage._files.messages import short_list

_ORDER = (*USERS, "row", "column")
_MATLAB_ORDER = "row,column,rx_user,tx_user"


def read_correlations(
    path: PathLike,
    axes: str | None = None,
    variable: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> tuple[dict[str, Any], str]:
    """`sweep`'s `R`, with its `pilots` and `serving` if the file has them, and a description."""
    order = None if axes is None else parse_axes(axes, _ORDER, "--axes")
    with open_archive(path, max_bytes) as archive:
        contents = Contents(archive)
        names = [n for n in contents.variables if last_name(n) == "R"] or list(contents.variables)
        name = variable or (names[0] if len(names) == 1 else "")
        if not name or not contents.has(name):
            raise ValueError(
                "with --pilot-snr it must hold the links' correlations, as R or under the name "
                f"that --variable gives. It holds {short_list(contents.variables)}."
            )
        stored = contents.read_numbers(name)
        order = order or _default_order(name, stored.shape, archive.is_matlab)
        fewest = len(without_trailing_ones(stored.shape))  # as MATLAB counts them
        fits = fewest <= len(order) if archive.is_matlab else stored.ndim == len(order)
        if not fits or not {"row", "column"} <= set(order):
            raise ValueError(
                f"{name} has shape {stored.shape}, and --axes must name each of its axes once, "
                f"with a row and a column among them, as in {_MATLAB_ORDER}."
            )
        found = {"R": arrange(stored, order, _ORDER)}
        extra: dict[str, Any] = {}
        if serving := contents.find("serving", name):
            extra["serving"] = setting.read_serving(contents, serving)
        if pilots := contents.find("pilots", name):  # only which of them are equal matters
            extra["pilots"] = np.unique(contents.read_numbers(pilots).ravel(), return_inverse=True)[
                1
            ]
        users, transmitters, antennas = found["R"].shape[-4:-1]
        lines = [
            f"Read {path} ({archive.format})",
            f"correlations: {name}, as {','.join(order)}",
            f"sizes: users {users}, transmitters {transmitters}, transmit antennas {antennas}",
            *[f"also read: {short_list(extra)}"] * bool(extra),
            *[f"ignored: {short_list(contents.unused())}"] * bool(contents.unused()),
        ]
    return found | extra, "\n  ".join(lines)


def _default_order(name: str, shape: tuple[int, ...], is_matlab: bool) -> tuple[str, ...]:
    """[..., K, L, N, N], unless the shape could also be [N, N, K, L], as MATLAB code has it."""
    rows, columns = with_rank(shape, 2)
    if len(shape) < 4 or shape[-1] != shape[-2] or (is_matlab and rows == columns):
        raise ValueError(
            f"{name} has shape {shape}, which does not show its axis order. Name its axes in the "
            f"order stored, such as --axes {','.join(_ORDER)} or --axes {_MATLAB_ORDER}. For one "
            f"base station leave out tx_user, and for each geometry's own matrices add {DRAW}."
        )
    return (DRAW,) * (len(shape) - 4) + _ORDER
