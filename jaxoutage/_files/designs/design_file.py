"""Write a design to a NumPy or MATLAB file, and read beams back."""

import math
import re
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.io

from jaxoutage._design.result import Design
from jaxoutage._files.atomic import PathLike, check_output, replacing
from jaxoutage._files.axes import without_trailing_ones
from jaxoutage._files.containers.archive import MAX_BYTES, Archive
from jaxoutage._files.containers.formats import open_archive
from jaxoutage._files.designs.plain_beams import fit_beams
from jaxoutage._files.messages import describe_bad_draws, short_list
from jaxoutage._model.beams import Beams, require_match
from jaxoutage._model.channel import Channel

FORMAT_VERSION = 2
SUFFIXES = (".npz", ".mat")

_LARGEST_MATLAB_VARIABLE = 2**31
_MATLAB_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
# Metadata cannot have these names. The last two are arguments of numpy.savez itself.
_RESERVED = ("tx_shape", "rx_shape", "file", "allow_pickle")


def save_design(path: PathLike, design: Design, **metadata: Any) -> None:
    """Write a design to a .npz or MATLAB .mat file. An old file is replaced only by a complete one.

    The file holds `tx` [..., K, Nt, d], `rx` [..., K, Nr, d], `rates` [..., K, d] in bit/s/Hz,
    `outage` [..., K, d], `converged` [...] and `format_version`. It also holds `design.signal`,
    `design.serving` [K], `design.power` [..., L], `design.total_power` [...] and `design.feasible`
    [...]. In a .mat file `design` is a struct, and `serving` counts from 1. That file also holds
    `tx_shape` and `rx_shape`, since MATLAB drops trailing axes of size 1.

    Args:
        path: its suffix, .npz or .mat, sets the format.
        design: the result of `design_beams`, `minimize_power` or the like.
        **metadata: further variables, each text or numbers, such as eps=0.1, algorithm="joint".
            One that is None is left out.
    """
    check_output(path, SUFFIXES)
    if not isinstance(getattr(design, "beams", None), Beams):
        raise ValueError(
            f"design must be a Design, not {type(design).__name__}: "
            "pass the result of design_beams, minimize_outage or minimize_power."
        )
    arrays: dict[str, Any] = {n: np.asarray(getattr(design.beams, n)) for n in ("tx", "rx")}
    arrays |= {name: np.asarray(getattr(design, name)) for name in ("rates", "outage", "converged")}
    arrays["format_version"] = np.asarray(FORMAT_VERSION)
    for name, value in metadata.items():
        if name in (*arrays, *_RESERVED) or not _MATLAB_NAME.fullmatch(name):
            raise ValueError(f"{name!r} is taken or is no MATLAB name. Give the metadata another.")
        if value is not None:
            arrays[name] = np.asarray(value)
            if arrays[name].dtype.kind not in "biufcU":
                raise ValueError(
                    f"{name} must be text or numbers, not {value!r}. Convert it first."
                )

    # These go under the name "design". It is an argument here, so no metadata can collide with it.
    # A design that was built by hand may lack any of them.
    serving = getattr(design, "serving", None) or range(design.beams.tx.shape[-3])
    group: dict[str, Any] = {"signal": getattr(design, "signal", "estimated"), "serving": serving}
    group |= {name: getattr(design, name, None) for name in ("power", "total_power", "feasible")}
    group = {name: np.asarray(value) for name, value in group.items() if value is not None}
    with replacing(path) as scratch, scratch.open("wb") as file:
        if Path(path).suffix.lower() == ".npz":
            np.savez(file, **arrays, **{f"design.{name}": value for name, value in group.items()})
            return
        if max(array.nbytes for array in arrays.values()) >= _LARGEST_MATLAB_VARIABLE:
            raise ValueError(
                "A .mat file holds at most 2 GiB a variable. Write a .npz file instead."
            )
        arrays["design"] = group | {"serving": np.add(serving, 1.0)}
        arrays |= {f"{name}_shape": np.array(arrays[name].shape, float) for name in ("tx", "rx")}
        # As a column, `converged` has its draws on the first axis like the rest. Compression adds
        # the only checksum that the format has.
        scipy.io.savemat(file, arrays, oned_as="column", do_compression=True)


def load_beams(path: PathLike, *, max_bytes: int = MAX_BYTES) -> Beams:
    """Read the beams that `save_design` wrote, also after MATLAB or Octave saved them again.

    Args:
        path: a .npz or .mat file with `tx` [..., K, Nt, d] and `rx` [..., K, Nr, d].
        max_bytes: the most data to load, counting 16 bytes for each value; 1 GiB by default.
    """
    with open_archive(path, max_bytes) as archive:
        return _stored_beams(archive)


def read_beams(
    path: PathLike, channel: Channel, axes: str | None = None, max_bytes: int | None = None
) -> Beams:
    """Beams for `channel`, from a design file or from plain arrays or cells `tx` and `rx`.

    `axes` names the plain arrays' axes in the order stored, from user, antenna, stream and draw.
    Without it the usual orders are tried, with a warning if several fit. `rx` may be missing if
    every receiver has one antenna. Draws whose beams are not finite are named in a warning.
    """
    with open_archive(path, MAX_BYTES if max_bytes is None else max_bytes) as archive:
        _require(archive, "tx", "Save the transmit beams as tx, and the receive beams as rx.")
        if axes is None and (archive.has("format_version") or archive.has("tx_shape")):
            beams = _stored_beams(archive)
            _warn_of_other_setting(archive, channel)
        else:
            beams = _keeping_bad_draws(*fit_beams(archive, channel, axes))
        if math.prod(require_match(channel, beams)) != math.prod(channel.batch_shape):
            raise ValueError(
                f"its beams have the draws {beams.batch_shape}, but the channel has "
                f"{channel.batch_shape}. Give the channels that they were designed for."
            )
        if (is_bad := users_without_beams(beams)).any():
            if is_bad.any(-1).all():
                raise ValueError("no draw has finite beams for every user. Save beams without NaN.")
            faults = {"the beams are missing, NaN or infinite": is_bad}
            archive.warnings.append(describe_bad_draws(faults, beams.batch_shape))
        return beams


def users_without_beams(beams: Beams) -> np.ndarray:
    """The mask [..., K] of the users whose transmit or receive beams hold NaN."""
    return np.isnan(np.concatenate([beams.tx, beams.rx], -2)).any((-2, -1))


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
        stored = archive.read("format_version")
        version = stored.item() if stored.size == 1 and stored.dtype == float else 0
        if version > FORMAT_VERSION:
            raise ValueError(
                f"it has format version {version:g}, but this jaxoutage reads only up to "
                f"{FORMAT_VERSION}. Upgrade jaxoutage."
            )
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError("jaxoutage never wrote such a format_version. Use save_design.")
    tx, rx = (_read_with_all_axes(archive, name) for name in ("tx", "rx"))
    if tx.shape[:-3] != rx.shape[:-3]:
        raise ValueError(
            f"tx {tx.shape} and rx {rx.shape} differ in their draws. Save the same of each."
        )
    return _keeping_bad_draws(tx, rx)


def _read_with_all_axes(archive: Archive, name: str) -> np.ndarray:
    """`tx` or `rx`, with the axes that MATLAB dropped restored from `tx_shape` or `rx_shape`."""
    _require(archive, name, "Give a file that save_design or --out wrote.")
    array, key = archive.read(name), f"{name}_shape"
    if key not in archive.names and archive.keeps_trailing_axes:
        return array
    shape = tuple(archive.read(key).ravel().tolist()) if key in archive.names else ()
    if not shape or without_trailing_ones(shape) != without_trailing_ones(array.shape):
        raise ValueError(
            f"{name} has shape {array.shape}, but MATLAB drops trailing axes of size 1, and {key} "
            f"is missing or does not match. Set {key} to its full shape, [draws, K, antennas, d]."
        )
    return array.reshape([int(size.real) for size in shape])


def _require(archive: Archive, name: str, cure: str) -> None:
    if name not in archive.names:
        raise ValueError(f"it has no {name}, only {short_list(archive.names)}. {cure}")


def _warn_of_other_setting(archive: Archive, channel: Channel) -> None:
    """Beams may be judged with another signal or serving, but that is often a forgotten flag."""
    if not archive.has("format_version"):
        return
    signal, serving = "estimated", tuple(range(channel.users))  # version 1 knows nothing else
    if archive.has("design.signal") and archive.has("design.serving"):
        signal = archive.word("design.signal") or signal
        stored = archive.read("design.serving").real
        serving = tuple(int(number) - archive.is_matlab for number in stored.flat)
    if signal != channel.signal:
        archive.warnings.append(
            f"the beams were designed for the {signal} signal, but are judged with the "
            f"{channel.signal} one. For their own, pass --signal {signal}."
        )
    if serving != channel.serving:
        archive.warnings.append(
            f"the beams were designed for serving {serving}, but the channel has "
            f"{channel.serving}. For their own, pass --serving {','.join(map(str, serving))}."
        )


def _keeping_bad_draws(*sides: np.ndarray) -> Beams:
    """Beams with NaN wherever tx or rx is not finite, which the constructor would refuse."""
    dtype = Beams(*(np.where(np.isfinite(side), side, 0) for side in sides)).tx.dtype
    marked = (np.where(np.isfinite(side), side, np.nan) for side in sides)
    return Beams._unchecked(*(jnp.asarray(side, dtype) for side in marked))
