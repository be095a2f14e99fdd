"""Plain-text tables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of equal length, the heading first. The first column is set left and the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def number(value: float, sign: str = "") -> str:
    """Four decimals, and more where it takes more to show two figures."""
    if 0 < abs(value) < 1e-6:
        return f"{value:{sign}.1e}"
    decimals = 1 - math.floor(math.log10(abs(value))) if 0 < abs(value) < 1e-3 else 4
    return f"{value:{sign}.{decimals}f}"


def interval(average: float, high: float, sign: str = "") -> str:
    """A mean with the half-width of its interval, if it has one."""
    spread = "" if math.isnan(high) else f" +/- {number(high - average)}"
    return number(average, sign) + spread


def share(flags: Any) -> str:
    """Such as "15/16"."""
    return f"{np.count_nonzero(flags)}/{np.size(flags)}"
