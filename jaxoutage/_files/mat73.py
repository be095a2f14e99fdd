"""MATLAB files of version 7.3, which are HDF5 with every array's axes reversed."""

import itertools
import math
import zlib
from types import ModuleType
from typing import IO, Any

import numpy as np

from jaxoutage._files.archive import CELL, NUMERIC, Archive, Refusal, Variable, damaged

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_KINDS = dict.fromkeys(["double", "single", "canonical empty", *_INTEGERS], NUMERIC) | {
    "cell": CELL,
    "char": "text",
    "logical": "logical",
    "struct": "struct",
}
_DEFLATE, _SHUFFLE, _CHECKSUM = 1, 2, 3  # HDF5's numbers for its built-in filters


class Mat73Archive(Archive):
    """One dataset for each variable. A cell is a dataset of references to its blocks."""

    format = "MATLAB v7.3"
    is_matlab = True
    keeps_trailing_axes = False

    def __init__(self, file: IO[bytes], max_bytes: int, h5py: ModuleType) -> None:
        super().__init__(max_bytes)
        self._h5py = h5py
        self._root = h5py.File(file, "r")
        self.names = [name for name in self._root if not name.startswith("#")]

    def close(self) -> None:
        self._root.close()

    def _inspect(self, name: str) -> Variable:
        if not isinstance(self._root.get(name, getlink=True), self._h5py.HardLink):
            return Variable("linked")  # following it could open any file on the machine
        return self._declared(self._root[name])

    def _read(self, name: str) -> np.ndarray:
        node = self._root[name]
        if self._declared(node).kind == NUMERIC or _is_empty(node):
            return self._numbers(name, node)
        if self._h5py.check_ref_dtype(node.dtype) is not self._h5py.Reference:
            raise damaged(f"the cell {name} does not refer to its blocks")
        cell = self._stored(name, node)
        for index in np.ndindex(cell.shape):
            block = self._root[cell[index]]
            self._reserve_block(name, self._declared(block))
            cell[index] = self._numbers(name, block)
        return cell

    def _declared(self, node: Any) -> Variable:
        if "MATLAB_sparse" in node.attrs:
            return Variable("sparse")
        label = node.attrs.get("MATLAB_class", b"")
        kind = _KINDS.get(label.decode() if isinstance(label, bytes) else label, "object")
        if not isinstance(node, self._h5py.Dataset):
            return Variable("struct" if kind == "struct" else "object")
        return Variable(kind, (0, 0) if _is_empty(node) else node.shape[::-1])

    def _numbers(self, name: str, dataset: Any) -> np.ndarray:
        if _is_empty(dataset):
            return np.empty((0, 0))
        dtype = dataset.dtype
        is_pair = dtype.names == ("real", "imag")
        part = dtype["real"] if is_pair else dtype
        # A damaged type can have parts that overlap, and reading those corrupts memory.
        is_packed = not is_pair or dtype == np.dtype([("real", part), ("imag", part)])
        if part.kind not in "iuf" or part.itemsize > 8 or not is_packed:
            raise damaged(f"{name} is declared as numbers but stored as {dtype}")
        stored = self._stored(name, dataset)
        if not is_pair:
            return stored
        values = stored["real"].astype(complex)
        values.imag = stored["imag"]
        return values

    def _stored(self, name: str, dataset: Any) -> np.ndarray:
        """The dataset in MATLAB's axis order, once it is known to lie whole in this file."""
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
        if dataset.external or dataset.is_virtual or {*filters} - {_DEFLATE, _SHUFFLE, _CHECKSUM}:
            raise Refusal(
                f"{name} relies on other files or on HDF5 plug-ins, which are never opened. "
                "Write it with MATLAB's save."
            )
        if dataset.chunks:
            self._check_chunks(name, dataset, filters)
        elif dataset.id.get_storage_size() != dataset.nbytes:
            raise damaged(f"{name} was never written in full")
        return np.asarray(dataset[()]).T

    def _check_chunks(self, name: str, dataset: Any, filters: list[int]) -> None:
        """HDF5 reads a missing chunk as zeros, and inflates one to whatever size it comes to."""
        size = math.prod(dataset.chunks) * dataset.dtype.itemsize
        self.require_room(f"a chunk of {name}", size)
        self.require_room(name, dataset.id.get_storage_size())
        starts = [range(0, n, step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)]
        if dataset.id.get_num_chunks() != math.prod(map(len, starts)):
            raise damaged(f"{name} was never written in full")
        for corner in itertools.product(*starts):
            skipped, data = dataset.id.read_direct_chunk(corner)
            if _DEFLATE in filters and not skipped >> filters.index(_DEFLATE) & 1:
                data = zlib.decompressobj().decompress(data, size + 5)
            if len(data) not in (size, size + 4):  # with or without a checksum
                raise damaged(f"a chunk of {name} is not of the size it declares")


def _is_empty(dataset: Any) -> bool:
    """An empty array's dataset holds its shape in place of values."""
    return bool(dataset.attrs.get("MATLAB_empty", 0))
