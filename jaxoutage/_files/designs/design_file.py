"""Write a design to a NumPy or MATLAB file, and read its beams back."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Protocol

import jax.numpy as jnp
import numpy as np
import scipy.io
from jax import Array

from jaxoutage._files.atomic import PathLike, check_output, replacing
from jaxoutage._files.axes import without_trailing_ones
from jaxoutage._files.containers.archive import (
    MAX_BYTES,
    Archive,
    short_list,
)
from jaxoutage._files.containers.formats import open_archive
from jaxoutage._files.designs.plain_beams import fit_beams
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel

FORMAT_VERSION = 2

_LARGEST_MATLAB_VARIABLE = 2**31
_MATLAB_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
# The last two are numpy.savez's own arguments.
_RESERVED = ("tx_shape", "rx_shape", "file", "allow_pickle")
# Version 2 adds its fields under this name. As an argument of save_design, no metadata can have it.
_GROUP = "design"
_POWERS = ("power", "total_power", "feasible")


class SavableDesign(Protocol):
    """The parts of a Design that go into a file."""

    @property
    def beams(self) -> Beams: ...
    @property
    def rates(self) -> Array: ...
    @property
    def outage(self) -> Array: ...
    @property
    def converged(self) -> Array: ...


def save_design(path: PathLike, design: SavableDesign, **metadata: Any) -> None:
    """Write a design to a .npz or MATLAB .mat file, replacing an old one only once complete.

    The file holds `tx` [..., K, Nt, d], `rx` [..., K, Nr, d], `rates` [..., K, d] in bit/s/Hz,
    `outage` [..., K, d], `converged` [...] and `format_version`. Apart from the metadata, it holds
    `design.signal`, `design.serving` [K], `design.power` [..., L], `design.total_power` [...] and
    `design.feasible` [...]. In a .mat file those are a struct, and `serving` counts from 1. That
    file also holds `tx_shape` and `rx_shape`, since MATLAB drops trailing axes of size 1.

    Args:
        path: its suffix, .npz or .mat, sets the format.
        design: a Design.
        **metadata: further variables, each text or numbers, such as eps=0.1, algorithm="joint".
            One that is None is left out.
    """
    check_design_path(path)
    if not isinstance(getattr(design, "beams", None), Beams):
        raise ValueError(
            f"design must be a Design, not {type(design).__name__}: "
            "pass the result of design_beams or minimize_outage."
        )
    variables = {
        "tx": np.asarray(design.beams.tx),
        "rx": np.asarray(design.beams.rx),
        "rates": np.asarray(design.rates),
        "outage": np.asarray(design.outage),
        "converged": np.asarray(design.converged),
        "format_version": np.asarray(FORMAT_VERSION),
    }
    for name, value in metadata.items():
        if name in (*variables, *_RESERVED) or not _MATLAB_NAME.fullmatch(name):
            raise ValueError(f"{name!r} is taken or is no MATLAB name. Give the metadata another.")
        if value is not None:
            variables[name] = _plain(name, value)
    write = _WRITERS[Path(path).suffix.lower()]
    with replacing(path) as scratch, scratch.open("wb") as file:
        write(file, variables, _setting(design))


def check_design_path(path: PathLike) -> None:
    """Refuse, before any long work, a path that `save_design` could not write."""
    check_output(path, _WRITERS)


def load_beams(path: PathLike, *, max_bytes: int = MAX_BYTES) -> Beams:
    """Read the beams that `save_design` wrote, also after MATLAB or Octave saved them again.

    Args:
        path: a .npz or .mat file with `tx` [..., K, Nt, d] and `rx` [..., K, Nr, d].
        max_bytes: the most data to load, at 16 bytes a value; 1 GiB by default.
    """
    with open_archive(path, max_bytes) as archive:
        return _stored_beams(archive)


def read_beams(
    path: PathLike,
    channel: Channel,
    *,
    axes: str | Sequence[str] | None = None,
    max_bytes: int = MAX_BYTES,
) -> Beams:
    """Beams for `channel`, from a design file or from plain arrays or cells `tx` and `rx`.

    `axes` names the plain arrays' axes in the order stored, from user, antenna, stream and draw.
    Without it the usual orders are tried, with a warning if several fit. `rx` may be missing if
    every receiver has one antenna.
    """
    with open_archive(path, max_bytes) as archive:
        if not archive.has("tx"):
            raise ValueError(
                f"it has no tx, only {short_list(list(archive.names))}. Save the transmit beams "
                "as tx, and the receive beams as rx."
            )
        if axes is None and (archive.has("format_version") or archive.has("tx_shape")):
            beams = _stored_beams(archive)
            _doubt_other_setting(archive, channel)
        else:
            beams = _with_failed_draws(*fit_beams(archive, channel, axes))
        if math.prod(require_match(channel, beams)) != math.prod(channel.batch_shape):
            raise ValueError(
                f"its beams have the draws {beams.batch_shape}, but the channel has "
                f"{channel.batch_shape}. Give the channels that they were designed for."
            )
        return beams


def is_design_file(path: PathLike) -> bool:
    """Whether `path` is a design of any version, with no channel saved in it. It never raises."""
    try:
        with open_archive(path, MAX_BYTES) as archive:
            own = {"tx", "rx", "rates", "outage", "format_version"}
            if archive.format == "HDF5" or not own <= set(archive.names):  # a sweep is HDF5
                return False
            others = (entry for name, entry in archive.catalogue().items() if name not in own)
            return not archive.has("estimate") and not any(entry.is_complex for entry in others)
    except (ValueError, OSError, ImportError, TypeError):
        return False


def _stored_beams(archive: Archive) -> Beams:
    if "format_version" in archive.names:
        _require_known_version(archive.read("format_version"))
    tx, rx = (_read_columns(archive, name) for name in ("tx", "rx"))
    if tx.shape[:-3] != rx.shape[:-3]:
        raise ValueError(
            f"tx {tx.shape} and rx {rx.shape} differ in their draws. Save the same of each."
        )
    return _with_failed_draws(tx, rx)


def _doubt_other_setting(archive: Archive, channel: Channel) -> None:
    """Judging beams in another setting is allowed, but may be a forgotten flag."""
    if not archive.has("format_version"):
        return
    signal, serving = "estimated", tuple(range(channel.users))  # all that version 1 could mean
    if archive.has(f"{_GROUP}.signal") and archive.has(f"{_GROUP}.serving"):
        signal = archive.word(f"{_GROUP}.signal") or signal
        numbers = archive.read(f"{_GROUP}.serving").real.ravel() - archive.is_matlab
        serving = tuple(numbers.astype(int).tolist())
    if signal != channel.signal:
        archive.doubt(
            f"the beams were designed for the {signal} signal, but are judged with the "
            f"{channel.signal} one. For their own, pass --signal {signal}."
        )
    if serving != channel.serving:
        archive.doubt(
            f"the beams were designed for serving {serving}, but the channel has "
            f"{channel.serving}. For their own, pass --serving {','.join(map(str, serving))}."
        )


def _with_failed_draws(tx: np.ndarray, rx: np.ndarray) -> Beams:
    """Beams that keep the NaN with which a design marks a draw as invalid."""
    checked = Beams(*(np.where(np.isnan(array), 0, array) for array in (tx, rx)))
    return Beams._unchecked(jnp.asarray(tx, checked.tx.dtype), jnp.asarray(rx, checked.rx.dtype))


def _plain(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biufcU":
        raise ValueError(f"{name} must be text or numbers, not {value!r}. Convert it first.")
    return array


def _setting(design: SavableDesign) -> dict[str, np.ndarray]:
    """The fields of the group. A design built by hand may lack any of them."""
    serving = getattr(design, "serving", None) or range(design.beams.tx.shape[-3])
    fields = {"signal": getattr(design, "signal", "estimated"), "serving": serving}
    fields |= {name: getattr(design, name, None) for name in _POWERS}
    return {name: np.asarray(value) for name, value in fields.items() if value is not None}


def _write_npz(file: IO[bytes], variables: dict[str, Any], group: dict[str, Any]) -> None:
    np.savez(file, **variables, **{f"{_GROUP}.{name}": value for name, value in group.items()})


def _write_mat(file: IO[bytes], variables: dict[str, Any], group: dict[str, Any]) -> None:
    if max(array.nbytes for array in variables.values()) >= _LARGEST_MATLAB_VARIABLE:
        raise ValueError("A .mat file holds at most 2 GiB a variable. Write a .npz file instead.")
    shapes = {f"{name}_shape": np.array(variables[name].shape, float) for name in ("tx", "rx")}
    struct = {_GROUP: group | {"serving": group["serving"] + 1.0}}
    # As a column, `converged` has its draws on the first axis like the rest. Compression adds
    # the only checksum that the format has.
    scipy.io.savemat(file, variables | struct | shapes, oned_as="column", do_compression=True)


_WRITERS = {".npz": _write_npz, ".mat": _write_mat}


def _require_known_version(stored: np.ndarray) -> None:
    version = stored.item() if stored.size == 1 and stored.dtype == float else None
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version:g}, but this jaxoutage reads only up to "
            f"{FORMAT_VERSION}. Upgrade jaxoutage."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError("its format_version is none that jaxoutage writes. Use save_design.")


def _read_columns(archive: Archive, name: str) -> np.ndarray:
    if name not in archive.names:
        raise ValueError(
            f"it has no {name}, only {short_list(list(archive.names))}. "
            "Give a file that save_design or --out wrote."
        )
    array = archive.read(name)
    key = f"{name}_shape"
    if key not in archive.names and archive.keeps_trailing_axes:
        return array
    shape = tuple(archive.read(key).ravel().tolist()) if key in archive.names else ()
    if not shape or without_trailing_ones(shape) != without_trailing_ones(array.shape):
        raise ValueError(
            f"{name} has shape {array.shape}, but MATLAB drops trailing axes of size 1, and {key} "
            f"is missing or does not match. Set {key} to its full shape, [draws, K, antennas, d]."
        )
    return array.reshape([int(size.real) for size in shape])
