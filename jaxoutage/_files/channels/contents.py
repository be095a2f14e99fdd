"""A channel file's variables, with real and imaginary parts that were saved apart joined again."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxoutage._files.containers.archive import Archive, as_complex, map_entries
from jaxoutage._files.containers.cells import Cell
from jaxoutage._files.containers.nodes import Variable

# The arguments of Channel that a file may hold beside the estimate.
FIELDS = (
    *("noise_var", "error_var", "tx_corr", "rx_corr"),
    *("rx_antennas", "tx_antennas", "serving", "signal"),
)

# Each prefix or suffix that names an imaginary part, and those that its real part may then have.
_AFFIXES = {
    "imaginary": ("real", ""),
    "imagpart": ("realpart",),
    "imag": ("real", "re", ""),
    "img": ("real", "re"),
    "im": ("re", "real", ""),
    "i": ("r",),
    "q": ("i",),
}


class Parts(NamedTuple):
    """The names of a real and an imaginary part. Hr and Hi are not certain to be such a pair."""

    real: str
    imag: str
    is_certain: bool


class Contents:
    """The variables of an open channel file.

    Attributes:
        variables: by name. A pair such as H_real and H_imag is listed as one complex variable H.
        pairs: the parts of each such variable.
        used: the variables that have been read, so that the others can be reported.
    """

    def __init__(self, archive: Archive) -> None:
        self.archive, self.warn = archive, archive.warnings.append
        self.used: set[str] = set()
        self.list_variables()

    def list_variables(self) -> None:
        self.variables = self.archive.catalogue()
        self.pairs = dict(_pairs(self.variables))
        for name, parts in self.pairs.items():
            del self.variables[parts.imag]
            self.variables[name] = self.variables.pop(parts.real)._replace(is_complex=True)

    def unused(self) -> list[str]:
        return [name for name in self.variables if name not in self.used]

    def has(self, name: str) -> bool:
        return name in self.variables or self.archive.has(name)

    def inspect(self, name: str) -> Variable:
        return self.variables[name] if name in self.pairs else self.archive.inspect(name)

    def find(self, field: str, beside: str) -> str | None:
        """The nearest variable called `field`: in the struct of `beside`, or else further out."""
        steps = beside.split(".")
        paths = (".".join([*steps[:depth], field]) for depth in range(len(steps), -1, -1))
        return next((path for path in paths if path in self.variables and path != beside), None)

    def is_in_many_structs(self, name: str) -> bool:
        """Whether it is a field of a struct array, as link(k, i).error_var is."""
        parent = name.rpartition(".")[0]
        return self.archive.has(parent) and self.archive.inspect(parent).has_entries

    def read(self, name: str) -> np.ndarray:
        self.used.add(name)
        if parts := self.pairs.get(name):
            return _joined(parts, self.archive.read(parts.real), self.archive.read(parts.imag))
        return self.archive.read(name)

    def read_field(self, name: str) -> np.ndarray:
        """Like `read`, but a field that is the same in every struct of an array is given once."""
        array = self.read(name)
        if array.dtype == object and array.size and self.is_in_many_structs(name):
            first, *rest = Cell.of(name, array).blocks
            if all(np.array_equal(first, block) for block in rest):
                return first
        return array

    def read_numbers(self, name: str) -> np.ndarray:
        """Like `read_field`, but a cell of single numbers becomes a numeric array."""
        array = self.read_field(name)
        if array.dtype != object:
            return array
        if not array.size or any(block.size != 1 or block.dtype == object for block in array.flat):
            raise ValueError(f"{name} is a cell, but must be numeric. Save cell2mat({name}).")
        return np.reshape([block.item() for block in array.flat], array.shape)


def last_name(path: str) -> str:
    """The name after the last struct or group, such as H for ch.H."""
    return re.split(r"[./]", path)[-1]


def _pairs(variables: dict[str, Variable]) -> Iterator[tuple[str, Parts]]:
    """Real arrays of one shape that are named as two parts, under the name that they share."""
    reals = (n for n, v in variables.items() if v.block.kind == "numeric" and not v.is_complex)
    names = {split: name for name in reals for split in _stems_and_affixes(name)}
    taken: set[str] = set()
    for (stem, affix), imag in names.items():
        for real in filter(None, (names.get((stem, other)) for other in _AFFIXES.get(affix, ()))):
            is_free = not taken & {stem, real, imag} and (stem == real or stem not in variables)
            if is_free and variables[real] == variables[imag]:
                taken |= {stem, real, imag}
                yield stem, Parts(real, imag, is_certain=len(affix) > 1)


def _stems_and_affixes(path: str) -> Iterator[tuple[str, str]]:
    """Each way to split a name into a stem and an affix, such as ("ch.H", "re") for ch.H_re."""
    yield path, ""
    name = last_name(path)
    for affix in sorted({*_AFFIXES, "real", "realpart", "re", "r"}):
        spelled = affix.replace("part", "_?part")
        for pattern in (f"(.*?)[_ -]?{spelled}", f"{spelled}[_ -]?(.*)"):
            if found := re.fullmatch(pattern, name, re.IGNORECASE):
                yield (path.removesuffix(name) + found[1]).rstrip("./") or "complex", affix


def _joined(parts: Parts, real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    if real.shape != imag.shape or real.dtype != imag.dtype or np.iscomplexobj(real):
        raise ValueError(
            f"{parts.real} and {parts.imag} are named as real and imaginary parts, but hold "
            f"{real.dtype} {real.shape} and {imag.dtype} {imag.shape}. Save one complex array."
        )
    if real.dtype == object:
        return map_entries(lambda *blocks: _joined(parts, *blocks), real, imag)
    return as_complex(real, imag)
