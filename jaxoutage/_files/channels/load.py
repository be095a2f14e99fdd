"""Read a Channel from a NumPy or MATLAB file."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxoutage._files.atomic import PathLike
from jaxoutage._files.axes import parse_axes
from jaxoutage._files.channels import choice, fields, setting
from jaxoutage._files.channels.contents import FIELDS, Contents
from jaxoutage._files.channels.estimates import read_estimate
from jaxoutage._files.containers.archive import BYTES_PER_VALUE, MAX_BYTES, short_list
from jaxoutage._files.containers.formats import open_archive
from jaxoutage._model.channel import Channel
from jaxoutage._model.draws import calibrate
from jaxoutage._numerics import checks

_SETTING_OF = {"noise_var": "snr_db", "error_var": "k_factor"}
_CORE_AXES = {"estimate": 4, "noise_var": 1, "error_var": 2, "tx_corr": 4, "rx_corr": 4}


class ChannelFile(NamedTuple):
    """A channel, and a few lines of plain text on how its file was understood."""

    channel: Channel
    description: str


def load_channel(
    path: PathLike,
    *,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    snr_db: ArrayLike | None = None,
    k_factor: ArrayLike | None = None,
    noise_var: ArrayLike | None = None,
    error_var: ArrayLike | None = None,
    serving: int | Sequence[int] | None = None,
    signal: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Channel:
    """Read a channel from a .npz, .npy, HDF5 or MATLAB .mat (v5 to v7.3) file.

    Variables named as Channel's arguments are read with Channel's shapes, and others are ignored.
    An argument wins over the file. Where the file could well mean another channel, a warning gives
    that reading and what settles it.

    Args:
        path: the file. Its content, not its name, tells the format.
        axes: the estimate's axes in the order stored, as a sequence or joined by commas, from
            rx_user, tx_user, rx_antenna, tx_antenna, draw, and real_imag for an axis that holds
            the two parts. Each draw axis becomes a batch axis. Without tx_user, one transmitter
            serves all. Needed except for an `estimate` [..., K, L, Nr, Nt] and for a cell
            {receiver, transmitter} of Nr × Nt matrices.
        variable: the variable with the amplitudes, such as "H", or "ch.H" in a struct or group. By
            default it is `estimate`, or else the only one that looks like a channel.
        snr_db: ‖Ĥ‖² / noise_var of the serving link in dB, for each receiver and draw.
        k_factor: ‖Ĥ‖² / E‖E‖² as a ratio, not in dB, which sets error_var for each link and draw.
        noise_var: noise power, in place of `snr_db`; broadcasts to [..., K].
        error_var: one value or [..., K, L], receiver first, in place of `k_factor`.
        serving: each user's transmitter, counted from 0, or one for all. By default the
            file's, which in a .mat file counts from 1. With neither, they are pairs.
        signal: "estimated" or "true", as in `Channel`. By default the file's, or else "estimated".
        max_bytes: the most data to load, at 16 bytes a value; 1 GiB by default.

    Raises:
        ValueError: the file is damaged, foreign, too large, ambiguous or incomplete.
        OSError: it cannot be opened.
        ImportError: it is HDF5 or of v7.3, and the `full` extra is not installed.
    """
    return read_channel(
        path,
        axes=axes,
        variable=variable,
        snr_db=snr_db,
        k_factor=k_factor,
        noise_var=noise_var,
        error_var=error_var,
        serving=serving,
        signal=signal,
        max_bytes=max_bytes,
    ).channel


def read_channel(
    path: PathLike,
    *,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    snr_db: ArrayLike | None = None,
    k_factor: ArrayLike | None = None,
    noise_var: ArrayLike | None = None,
    error_var: ArrayLike | None = None,
    serving: int | Sequence[int] | None = None,
    signal: str | None = None,
    max_bytes: int = MAX_BYTES,
    swept: Collection[str] = (),
) -> ChannelFile:
    """`load_channel`, with a description.

    `swept` names the settings that a sweep's grid has. "snr_db" in it leaves noise_var at 0 and
    "k_factor" leaves error_var at 0, for the sweep to `calibrate`.
    """
    given = {"snr_db": snr_db, "noise_var": noise_var, "k_factor": k_factor, "error_var": error_var}
    sources = {field: _argument_for(field, given, swept) for field in _SETTING_OF}
    order = None if axes is None else parse_axes(axes)
    serving = setting.checked_arguments(serving, signal)
    with open_archive(path, max_bytes) as archive:
        contents = Contents(archive)
        name = choice.choose_variable(contents, variable)
        stored = {field: found for field in FIELDS if (found := contents.find(field, name))}
        serving = serving or setting.read_serving(contents, stored.get("serving"))
        estimate = read_estimate(contents, name, order, serving)
        _require_variances(contents, stored, sources)

        arrays: dict[str, Any] = {"estimate": estimate.links}
        for field, source in sources.items():
            if source is None:
                arrays[field] = fields.read_variance(contents, stored[field], estimate)
            else:
                arrays[field] = checks.as_real(field, given[field] if source == field else 0)
        static: dict[str, Any] = {
            "serving": setting.for_each_user(serving, estimate),
            "signal": signal or setting.read_signal(contents, stored.get("signal")),
        }
        for side in ("tx", "rx"):
            antennas, field = f"{side}_antennas", f"{side}_corr"
            counts = fields.read_antennas(contents, stored.get(antennas), estimate, side == "rx")
            static[antennas] = counts
            if field in stored:
                arrays[field] = fields.read_correlation(contents, stored[field], estimate, counts)
        archive.require_room("the channel, with every field for every draw,", _full_size(arrays))
        channel = Channel(**arrays | static)

        lines = [
            f"Read {path} ({archive.format})",
            f"  channel: {_describe_variable(contents, name)}, as {','.join(estimate.axes)}",
            f"  sizes: {_describe_sizes(channel)}",
            *(
                f"  {field}: {_describe_source(field, source, given, arrays[field], stored)}"
                for field, source in sources.items()
            ),
            *_describe_rest(contents, channel),
        ]
        choice.doubt_unread(contents, name, channel, {*stored, *(["serving"] if serving else [])})
    if snr_db is not None or k_factor is not None:
        channel = calibrate(channel, snr_db=snr_db, k_factor=k_factor)
    return ChannelFile(channel, "\n".join(lines))


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def _argument_for(field: str, given: dict[str, Any], swept: Collection[str]) -> str | None:
    """The argument that sets this variance, or None if it is left to the file."""
    setting = _SETTING_OF[field]
    is_derived = given[setting] is not None or setting in swept
    if given[field] is None:
        return setting if is_derived else None
    if is_derived:
        raise ValueError(
            f"{_flag(setting)} and {_flag(field)} ({setting}= and {field}= in Python) both set "
            f"{field}. Pass only one."
        )
    return field


def _require_variances(
    contents: Contents, stored: dict[str, str], sources: dict[str, str | None]
) -> None:
    missing = [field for field, source in sources.items() if source is None and field not in stored]
    if missing:
        cures = (
            f"{_flag(_SETTING_OF[f])} or {_flag(f)} ({_SETTING_OF[f]}= or {f}= in Python)"
            for f in missing
        )
        near = [name for field in missing for name in choice.misspelling_of(contents, field)]
        hint = f" Or save {short_list(near)} beside the channel, named exactly so." if near else ""
        raise ValueError(
            f"it has no {' and no '.join(missing)}. Pass {', and '.join(cures)}.{hint}"
        )


def _full_size(arrays: dict[str, Any]) -> int:
    """The bytes that Channel will hold, since it stores each field with the whole batch shape."""
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    batch = checks.common_batch(**{n: shape[: -_CORE_AXES[n]] for n, shape in shapes.items()})
    per_draw = sum(math.prod(shape[-_CORE_AXES[n] :]) for n, shape in shapes.items())
    return math.prod(batch) * per_draw * BYTES_PER_VALUE


def _describe_variable(contents: Contents, name: str) -> str:
    parts = contents.pairs.get(name)
    return f"{f'{parts.real} + j {parts.imag}' if parts else name}, {contents.inspect(name)}"


def _describe_sizes(channel: Channel) -> str:
    rx, tx = (n[0] if len(set(n)) == 1 else n for n in (channel.rx_antennas, channel.tx_antennas))
    draws = " x ".join(map(str, channel.batch_shape or (1,)))
    users = f"users {channel.users}"
    if channel.serving != tuple(range(channel.transmitters)):
        users += f", transmitters {channel.transmitters}"
        users += f", serving {channel.serving} counted from 0" if channel.transmitters > 1 else ""
    return f"{users}, receive antennas {rx}, transmit antennas {tx}, draws {draws}"


def _describe_values(value: Any) -> str:
    array = np.asarray(value)
    low, high = array.min(initial=np.inf), array.max(initial=-np.inf)
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _describe_source(
    field: str, source: str | None, given: dict[str, Any], value: Any, stored: dict[str, str]
) -> str:
    if source is None:
        order = ", receiver first" if field == "error_var" and np.size(value) > 1 else ""
        return f"{_describe_values(value)}, from the file{order}"
    if given[source] is None:
        origin = f"from the sweep's {_flag(source)}"
    else:
        origin = f"from {_flag(source)} {_describe_values(checks.as_real(source, given[source]))}"
    return origin + (", in place of the file's" if field in stored else "")


def _describe_rest(contents: Contents, channel: Channel) -> list[str]:
    read = [field for field in ("tx_corr", "rx_corr") if getattr(channel, field) is not None]
    lines = [
        f"  signal: {channel.signal}",
        f"  correlation: {' and '.join(read) + ' from the file' if read else 'none'}",
    ]
    unread = (name for name in contents.variables if name not in contents.used)
    if ignored := [name for name in unread if name not in _SETTING_OF]:
        lines.append(f"  ignored: {short_list(ignored)}")
    return lines
