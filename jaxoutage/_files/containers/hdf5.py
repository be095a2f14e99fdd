"""HDF5 files: plain ones, which include NetCDF 4, and MATLAB's version 7.3.

In a plain file a dataset is an array, a group is a struct, and attributes count as fields. MATLAB
labels each item with its class, and stores every array with its axes reversed. It stores a cell as
a dataset of references, and a struct array as a group with one such dataset for each field.

Import this module only once h5py is known to be installed.
"""

import itertools
import math
import zlib
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from jaxoutage._files.containers import nodes
from jaxoutage._files.containers.archive import Archive, RoomCheck
from jaxoutage._files.containers.nodes import EMPTY, Node, Refusal, Variable, damaged

_CLASS = "MATLAB_class"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMBERS = dict.fromkeys(["double", "single", "canonical empty", *_INTEGERS], "numeric")
_KINDS = _NUMBERS | {"cell": "cell", "char": "text", "logical": "logical", "struct": "struct"}
_DEFLATE, _SHUFFLE, _CHECKSUM, _LZF = 1, 2, 3, 32000  # the filters built into HDF5 and h5py
_NETCDF_ATTRIBUTES = ("_", "CLASS", "DIMENSION_", "NAME", "REFERENCE_LIST")


def open_hdf5(root: h5py.File, require_room: RoomCheck, is_matlab: bool) -> Archive:
    """`is_matlab` says that the file has MATLAB's header. hdf5storage may leave that out."""
    if not is_matlab:
        attributes = root[next((name for name in root if _is_stored_in(root, name)), "/")].attrs
        if "OCTAVE_NEW_FORMAT" in attributes:
            raise Refusal("it is in Octave's HDF5 format. Write it with `save -v7 file.mat`.")
        is_matlab = _CLASS in attributes

    def members(item: Any) -> list[str]:
        names = [name for name in item if name[0] != "#"] if isinstance(item, h5py.Group) else []
        attributes = () if is_matlab else item.attrs
        return names + [name for name in attributes if not name.startswith(_NETCDF_ATTRIBUTES)]

    def member(item: Any, name: str) -> Node:
        if isinstance(item, h5py.Group) and item.id.links.exists(name.encode()):
            # A link is not followed, since it could lead to any file on this machine.
            return node(item[name]) if _is_stored_in(item, name) else Node(Variable("linked"))
        attribute = np.asarray(item.attrs[name])
        return Node(Variable.of(attribute.shape, attribute.dtype), lambda _: attribute)

    def node(item: Any) -> Node:
        variable = _matlab_variable(item) if is_matlab else _plain_variable(item)

        def values(name: str) -> np.ndarray:
            if is_matlab and not variable.size:
                return np.empty(EMPTY.shape)
            stored = _read_dataset(name, item, variable.kind, require_room)
            if is_matlab and variable.kind == "text":
                return np.array("".join(map(chr, stored.flat)))
            return stored.T if is_matlab else stored

        def entries(field: str | None) -> Iterator[Node]:
            references = item if field is None else _references(item, field) if is_matlab else None
            if references is None:
                yield member(item, str(field))
            elif variable.size:
                if not _holds_references(references) or references.shape[::-1] != variable.shape:
                    raise damaged("a cell or struct does not refer to its entries")
                require_room("a cell", references.nbytes)
                for reference in _read_dataset("a cell", references, "cell", require_room).flat:
                    yield node(root[reference])

        has_fields = not is_matlab or variable.kind == "struct"
        return Node(variable, values, lambda: members(item) if has_fields else (), entries)

    title, names = "MATLAB v7.3" if is_matlab else "HDF5", dict.fromkeys(members(root))
    return Archive(title, names, lambda n: member(root, n), require_room, is_matlab, not is_matlab)


def _plain_variable(item: Any) -> Variable:
    if not isinstance(item, h5py.Dataset):
        return Variable("struct" if isinstance(item, h5py.Group) else "object")
    if item.shape is None:
        return Variable("no")  # messages then say that it "holds no data"
    if item.dtype.kind == "O":
        return Variable("text" if h5py.check_string_dtype(item.dtype) else "ragged", item.shape)
    return Variable.of(item.shape, item.dtype)


def _matlab_variable(item: Any) -> Variable:
    if "MATLAB_sparse" in item.attrs:
        return Variable("sparse")
    label = item.attrs.get(_CLASS, b"")
    kind = _KINDS.get(label.decode() if isinstance(label, bytes) else label, "object")
    if isinstance(item, h5py.Dataset):
        if item.attrs.get("MATLAB_empty", 0):  # an empty array stores its shape as its values
            return Variable(kind, EMPTY.shape)
        return Variable(kind, item.shape[::-1], bool(item.dtype.names) or item.dtype.kind == "c")
    if kind != "struct":
        return Variable("object")
    references = _references(item, next(iter(item))) if len(item) else None
    return Variable("struct", (1, 1) if references is None else references.shape[::-1])


def _references(group: Any, field: str) -> Any:
    """A struct array's references to one field, or None. Unlike a cell, they have no class."""
    member: Any = group[field] if _is_stored_in(group, field) else None
    return member if _holds_references(member) and _CLASS not in member.attrs else None


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _is_stored_in(group: Any, name: str) -> bool:
    """False for a link to another place, and for MATLAB's bookkeeping, such as #refs#."""
    return name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)


def _read_dataset(name: str, dataset: Any, kind: str, require_room: RoomCheck) -> np.ndarray:
    """A dataset's values, after checking that all of them are stored in this file."""
    # In a damaged record type the parts can overlap, and reading those corrupts memory.
    part = dataset.dtype[0] if nodes.is_complex_record(dataset.dtype) else dataset.dtype
    is_number = part.kind in "iufc" and part.itemsize <= (16 if part.kind == "c" else 8)
    if kind == "numeric" and not is_number:
        raise damaged(f"{name} is declared as numbers but stored as {dataset.dtype}")
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(i)[0] for i in range(settings.get_nfilters())]
    plug_ins = {*filters} - {_DEFLATE, _SHUFFLE, _CHECKSUM, _LZF}
    if dataset.external or dataset.is_virtual or plug_ins:
        raise Refusal(
            f"{name} relies on other files or on HDF5 plug-ins, which are never opened. "
            "Write it with MATLAB's save, or with h5py and gzip."
        )
    if not dataset.chunks:
        if dataset.id.get_storage_size() < dataset.nbytes:
            raise damaged(f"{name} was never written in full")
        return np.asarray(dataset[()])

    # HDF5 would read a missing chunk as zeros, and decompress a chunk to any size.
    size = math.prod(dataset.chunks) * dataset.dtype.itemsize
    require_room(f"a chunk of {name}", size)
    require_room(name, dataset.id.get_storage_size())
    starts = [range(0, n, step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() != math.prod(map(len, starts)):
        raise damaged(f"{name} was never written in full")
    # LZF expands less than a hundredfold, and strings have no fixed size to compare with.
    if _LZF not in filters and kind != "text":
        for corner in itertools.product(*starts):
            skipped, data = dataset.id.read_direct_chunk(corner)
            if _DEFLATE in filters and not skipped >> filters.index(_DEFLATE) & 1:
                data = zlib.decompressobj().decompress(data, size + 5)
            if len(data) not in (size, size + 4):  # with or without a checksum
                raise damaged(f"a chunk of {name} is not of the size it declares")
    return np.asarray(dataset[()])
