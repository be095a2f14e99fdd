"""What one experiment produces, and how it is saved."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image


class Result(NamedTuple):
    """A picture, the numbers drawn in it, and the measurements that test the paper's claims.

    The columns of `table` broadcast against each other, and each element makes one row.
    `checks` are what must hold if the library is right, whatever becomes of the claims.
    """

    figure: Figure
    table: dict[str, Any]
    findings: dict[str, Any]
    checks: dict[str, Any]

    def save(self, directory: Path, stem: str) -> Path:
        """Write `stem`.png, `stem`.csv and `stem`_findings.csv, and return the first's path."""
        findings = {name: float(value) for name, value in self.findings.items()}
        for name, value in findings.items():
            if not math.isfinite(value):
                raise FloatingPointError(f"{stem}: '{name}' came out as {value}.")
        columns = (column.ravel() for column in np.broadcast_arrays(*self.table.values()))
        _write_csv(directory / f"{stem}.csv", list(self.table), zip(*columns, strict=True))
        rounded = ((name, f"{value:.4g}") for name, value in findings.items())
        _write_csv(directory / f"{stem}_findings.csv", ["finding", "value"], rounded)
        picture = directory / f"{stem}.png"
        _write_png(picture, self.figure)
        return picture


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([f"{x:.8g}" if isinstance(x, float) else x for x in row] for row in rows)


def _write_png(path: Path, figure: Figure) -> None:
    # A palette makes a line drawing three times smaller.
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    image = Image.open(buffer).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)
