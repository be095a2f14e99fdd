"""HDF5 files: plain ones, and MATLAB's version 7.3, which has every array's axes reversed."""

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import IO, Any

import numpy as np

from jaxoutage._files.containers.archive import Archive
from jaxoutage._files.containers.nodes import (
    CELL,
    EMPTY,
    NUMERIC,
    STRUCT,
    TEXT,
    Node,
    Refusal,
    Variable,
    damaged,
    is_complex_record,
)
from jaxoutage._files.containers.numpy_formats import as_text, declare

_CLASS = "MATLAB_class"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_KINDS = dict.fromkeys(["double", "single", "canonical empty", *_INTEGERS], NUMERIC) | {
    "cell": CELL,
    "char": TEXT,
    "logical": "logical",
    "struct": STRUCT,
}
_DEFLATE, _SHUFFLE, _CHECKSUM, _LZF = 1, 2, 3, 32000  # the filters built into HDF5 and h5py
_BOOKKEEPING = ("_", "CLASS", "DIMENSION_", "NAME", "REFERENCE_LIST")  # netCDF's attributes


class Hdf5Archive(Archive):
    """A dataset for each array, and a group for each struct."""

    def __init__(self, file: IO[bytes], max_bytes: int, h5py: ModuleType, is_v73: bool) -> None:
        super().__init__(max_bytes)
        self.h5py = h5py
        self.root = h5py.File(file, "r")
        if not is_v73:
            first = next((name for name in self.root if self.is_own(self.root, name)), "/")
            marks = self.root[first].attrs
            if "OCTAVE_NEW_FORMAT" in marks:
                self.close()
                raise Refusal("it is in Octave's HDF5 format. Write it with `save -v7 file.mat`.")
            is_v73 = _CLASS in marks  # hdf5storage may leave out the header
        self.is_matlab, self.keeps_trailing_axes = is_v73, not is_v73
        self.format = "MATLAB v7.3" if is_v73 else "HDF5"
        self.names = dict.fromkeys(self.members(self.root))

    def close(self) -> None:
        self.root.close()

    def members(self, item: Any) -> list[str]:
        """A group's members and, in a plain file, the attributes of a group or dataset."""
        names = [n for n in item if n[0] != "#"] if isinstance(item, self.h5py.Group) else []
        attributes = () if self.is_matlab else item.attrs
        return names + [name for name in attributes if not name.startswith(_BOOKKEEPING)]

    def member(self, item: Any, name: str) -> Node:
        if isinstance(item, self.h5py.Group) and item.id.links.exists(name.encode()):
            if not self.is_own(item, name):
                return _Value(Variable("linked"))  # following it could open any file
            return (_MatlabItem if self.is_matlab else _Item)(self, item[name])
        value = np.asarray(item.attrs[name])
        return _Value(declare(value.shape, value.dtype), value)

    def _node(self, name: str) -> Node:
        return self.member(self.root, name)

    def is_own(self, group: Any, name: str) -> bool:
        return name[0] != "#" and isinstance(group.get(name, getlink=True), self.h5py.HardLink)


class _Value(Node):
    def __init__(self, variable: Variable, value: Any = ()) -> None:
        self.variable = variable
        self._value = np.asarray(value)

    def numbers(self, name: str) -> np.ndarray:
        return self._value

    def text(self, name: str) -> str:
        return as_text(self._value)


class _Item(Node):
    """A dataset or group, as h5py shows it."""

    def __init__(self, archive: Hdf5Archive, item: Any) -> None:
        self._archive, self._item = archive, item
        self.variable = self._declared()

    def numbers(self, name: str) -> np.ndarray:
        dtype = self._item.dtype
        # A damaged type can have parts that overlap, and reading those corrupts memory.
        part = dtype[0] if is_complex_record(dtype) else dtype
        if part.kind not in "iufc" or part.itemsize > (16 if part.kind == "c" else 8):
            raise damaged(f"{name} is declared as numbers but stored as {dtype}")
        return self._stored(name, self._item)

    def text(self, name: str) -> str:
        return as_text(self._stored(name, self._item))

    def fields(self) -> Sequence[str]:
        return self._archive.members(self._item)

    def entries(self, field: str | None) -> Iterator[Node]:
        yield self._archive.member(self._item, field or "")

    def _declared(self) -> Variable:
        h5py, item = self._archive.h5py, self._item
        if not isinstance(item, h5py.Dataset):
            return Variable(STRUCT if isinstance(item, h5py.Group) else "object")
        if item.shape is None:
            return Variable("no")
        if item.dtype.kind == "O":
            return Variable(TEXT if h5py.check_string_dtype(item.dtype) else "ragged", item.shape)
        return declare(item.shape, item.dtype)

    def _stored(self, name: str, dataset: Any) -> np.ndarray:
        """A dataset's values, once they are known to lie whole in this file."""
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
        plug_ins = {*filters} - {_DEFLATE, _SHUFFLE, _CHECKSUM, _LZF}
        if dataset.external or dataset.is_virtual or plug_ins:
            raise Refusal(
                f"{name} relies on other files or on HDF5 plug-ins, which are never opened. "
                "Write it with MATLAB's save, or with h5py and gzip."
            )
        if dataset.chunks:
            self._check_chunks(name, dataset, filters)
        elif dataset.id.get_storage_size() < dataset.nbytes:
            raise damaged(f"{name} was never written in full")
        return np.asarray(dataset[()])

    def _check_chunks(self, name: str, dataset: Any, filters: list[int]) -> None:
        """HDF5 reads a missing chunk as zeros, and inflates one to whatever size it comes to."""
        size = math.prod(dataset.chunks) * dataset.dtype.itemsize
        self._archive.require_room(f"a chunk of {name}", size)
        self._archive.require_room(name, dataset.id.get_storage_size())
        starts = [range(0, n, step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)]
        if dataset.id.get_num_chunks() != math.prod(map(len, starts)):
            raise damaged(f"{name} was never written in full")
        if _LZF in filters or self.variable.kind == TEXT:
            return  # LZF expands less than a hundredfold, and strings have no fixed size
        for corner in itertools.product(*starts):
            skipped, data = dataset.id.read_direct_chunk(corner)
            if _DEFLATE in filters and not skipped >> filters.index(_DEFLATE) & 1:
                data = zlib.decompressobj().decompress(data, size + 5)
            if len(data) not in (size, size + 4):  # with or without a checksum
                raise damaged(f"a chunk of {name} is not of the size it declares")


class _MatlabItem(_Item):
    """A cell is a dataset of references, and a struct array has one such for each field."""

    def numbers(self, name: str) -> np.ndarray:
        return super().numbers(name).T if self.variable.size else np.empty(EMPTY.shape)

    def text(self, name: str) -> str:
        units = self._stored(name, self._item).ravel().tolist() if self.variable.size else []
        return "".join(map(chr, units))

    def fields(self) -> Sequence[str]:
        return super().fields() if self.variable.kind == STRUCT else ()

    def entries(self, field: str | None) -> Iterator[Node]:
        if not self.variable.size:
            return
        references = self._item if field is None else self._column(field)
        if references is None:
            yield from super().entries(field)
            return
        if not self._is_references(references) or references.shape[::-1] != self.variable.shape:
            raise damaged("a cell or struct does not refer to its entries")
        self._archive.require_room("a cell", references.nbytes)
        for reference in self._stored("a cell", references).flat:
            yield _MatlabItem(self._archive, self._archive.root[reference])

    def _declared(self) -> Variable:
        item = self._item
        if "MATLAB_sparse" in item.attrs:
            return Variable("sparse")
        label = item.attrs.get(_CLASS, b"")
        kind = _KINDS.get(label.decode() if isinstance(label, bytes) else label, "object")
        if isinstance(item, self._archive.h5py.Dataset):
            if item.attrs.get("MATLAB_empty", 0):  # it holds its shape in place of values
                return Variable(kind, EMPTY.shape)
            is_complex = bool(item.dtype.names) or item.dtype.kind == "c"
            return Variable(kind, item.shape[::-1], is_complex)
        if kind != STRUCT:
            return Variable("object")
        column = self._column(next(iter(item))) if len(item) else None
        return Variable(STRUCT, (1, 1) if column is None else column.shape[::-1])

    def _column(self, field: str) -> Any:
        """A struct array's references for one field, which unlike a cell's have no class."""
        if not self._archive.is_own(self._item, field):
            return None
        member = self._item[field]
        return member if self._is_references(member) and _CLASS not in member.attrs else None

    def _is_references(self, item: Any) -> bool:
        h5py = self._archive.h5py
        return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference
