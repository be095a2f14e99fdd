"""Plain-text tables, and the numbers in them."""

import math
from typing import Any

import numpy as np

from jaxoutage._files.messages import list_draws
from jaxoutage._sweep.labels import describe_signal


def table(title: str, signal: str, rows: list[dict[str, str]], remarks: list[str]) -> str:
    """Each row maps the headings to its cells. The first column is set left, the others right."""
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    aligned = ("  ".join([a.ljust(first), *map(str.rjust, b, widths)]).rstrip() for a, *b in lines)
    return "\n".join(["", title, describe_signal(signal), *aligned, *filter(None, remarks)])


def number(value: float, sign: str = "") -> str:
    """With four decimals, or with more if two significant figures need them."""
    if 0 < abs(value) < 1e-6:
        return f"{value:{sign}.1e}"
    decimals = 1 - math.floor(math.log10(abs(value))) if 0 < abs(value) < 1e-3 else 4
    return f"{value:{sign}.{decimals}f}"


def share(flags: Any) -> str:
    """How many are true, such as "15/16"."""
    return f"{np.count_nonzero(flags)}/{np.size(flags)}"


def good_draws(channel: Any) -> np.ndarray:
    """The mask [...] of the draws that can be used. The reader gives the others a noise of NaN."""
    return np.isfinite(np.asarray(channel.noise_var)).all(-1)


def left_out(is_good: np.ndarray) -> str:
    """A sentence that names the draws to leave out of the means, or "" if all or none are good."""
    if is_good.all() or not is_good.any():
        return ""
    return f"Left out for having no result: {list_draws(~is_good[..., None])}, counted from 0."
