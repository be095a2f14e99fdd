"""A channel file's variables, with real and imaginary parts that were saved apart joined again."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxoutage._files.containers.archive import Archive, map_blocks
from jaxoutage._files.containers.nodes import NUMERIC, Variable

FIELDS = (
    *("noise_var", "error_var", "tx_corr", "rx_corr"),
    *("rx_antennas", "tx_antennas", "serving", "signal"),
)

# An imaginary part's mark in a name, and the marks that its real part may have. "" is none.
_MARKS = {
    "imaginary": ("real", ""),
    "imagpart": ("realpart",),
    "imag": ("real", "re", ""),
    "img": ("real", "re"),
    "im": ("re", "real", ""),
    "i": ("r",),
    "q": ("i",),
}


class Parts(NamedTuple):
    """The names of two real arrays. Marks of one letter may mean something else."""

    real: str
    imag: str
    is_certain: bool


class Contents:
    """`variables` lists a pair such as H_real and H_imag as the one complex variable H."""

    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.variables = archive.catalogue()
        self.pairs = dict(_pairs(self.variables))
        self.used: set[str] = set()
        for name, parts in self.pairs.items():
            del self.variables[parts.imag]
            self.variables[name] = self.variables.pop(parts.real)._replace(is_complex=True)

    def has(self, name: str) -> bool:
        return name in self.variables or self.archive.has(name)

    def inspect(self, name: str) -> Variable:
        return self.variables[name] if name in self.pairs else self.archive.inspect(name)

    def read(self, name: str) -> np.ndarray:
        self.used.add(name)
        if name not in self.pairs:
            return self.archive.read(name)
        parts = self.pairs[name]
        return _joined(parts, self.archive.read(parts.real), self.archive.read(parts.imag))

    def find(self, field: str, beside: str) -> str | None:
        """The nearest variable of this name: in the struct that holds `beside`, or further out."""
        steps = beside.split(".")
        paths = (".".join([*steps[:depth], field]) for depth in range(len(steps), -1, -1))
        return next((path for path in paths if path in self.variables and path != beside), None)

    def is_repeated(self, name: str) -> bool:
        """Whether it is a field of many structs, as in link(k, i).error_var."""
        parent = name.rpartition(".")[0]
        return bool(parent) and self.archive.has(parent) and self.archive.inspect(parent).is_level


def last_name(path: str) -> str:
    return re.split(r"[./]", path)[-1]


def _pairs(variables: dict[str, Variable]) -> Iterator[tuple[str, Parts]]:
    reals = {
        name: variable
        for name, variable in variables.items()
        if variable.block.kind == NUMERIC and not variable.is_complex
    }
    marked = {(stem, mark): name for name in reals for stem, mark in _splits(name)}
    taken: set[str] = set()
    for (stem, mark), imag in marked.items():
        for real in (marked.get((stem, other)) for other in _MARKS.get(mark, ())):
            if real is None or reals[real] != reals[imag] or taken & {stem, real, imag}:
                continue
            if stem == real or stem not in variables:
                taken |= {stem, real, imag}
                yield stem, Parts(real, imag, is_certain=len(mark) > 1)


def _splits(path: str) -> Iterator[tuple[str, str]]:
    """Each way to take a mark off either end of a name: the path without it, and the mark."""
    yield path, ""
    name = last_name(path)
    folder = path.removesuffix(name)
    for mark in sorted({*_MARKS, "real", "realpart", "re", "r"}):
        spelled = mark.replace("part", "_?part")
        for pattern in (f"(.*?)[_ -]?{spelled}", f"{spelled}[_ -]?(.*)"):
            if found := re.fullmatch(pattern, name, re.IGNORECASE):
                yield (folder + found[1]).rstrip("./") or "complex", mark


def _joined(parts: Parts, real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    if real.shape != imag.shape or real.dtype != imag.dtype or np.iscomplexobj(real):
        raise ValueError(
            f"{parts.real} and {parts.imag} are named as real and imaginary parts, but hold "
            f"{real.dtype} {real.shape} and {imag.dtype} {imag.shape}. Save one complex array."
        )
    if real.dtype == object:
        return map_blocks(lambda *blocks: _joined(parts, *blocks), real, imag)
    values = real.astype(complex)
    values.imag = imag
    return values
