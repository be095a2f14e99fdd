"""Read a Channel from a NumPy, MATLAB or HDF5 file, and describe how the file was understood."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxoutage._files.atomic import PathLike
from jaxoutage._files.axes import parse_axes
from jaxoutage._files.channels import choice, estimates, misnamed, orders, setting
from jaxoutage._files.channels.bad_draws import replace_bad_draws
from jaxoutage._files.channels.contents import FIELDS, Contents
from jaxoutage._files.channels.fields import FieldReader
from jaxoutage._files.containers.archive import MAX_BYTES
from jaxoutage._files.containers.formats import open_archive
from jaxoutage._files.messages import flag, short_list
from jaxoutage._model.channel import SIGNALS, Channel
from jaxoutage._model.draws import calibrate, replace_in_valid_draws
from jaxoutage._model.fields import checked_serving
from jaxoutage._numerics import checks

# Each variance, and the argument that sets it relative to the estimate.
_RELATIVE = {"noise_var": "snr_db", "error_var": "k_factor"}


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

    Variables that are named like the arguments of `Channel` are read, and must have the shapes
    that it takes. Other variables are ignored. An argument given here replaces the file's value.

    If the file could also be understood as another channel, a warning says so, and names the
    argument that decides. If some draws cannot be used, for instance because they hold NaN, a
    warning names them. Their estimate is then NaN, and so is every result computed from them.

    Args:
        path: the file. The format is recognised from its content, not from its name.
        axes: the names of the estimate's axes in the order stored, as a sequence or joined by
            commas. The names are rx_user, tx_user, rx_antenna, tx_antenna, draw, and real_imag
            for an axis that holds the real and imaginary parts. Each draw axis becomes a batch
            axis. It may be left out for an array `estimate` of shape [..., K, L, Nr, Nt], and for
            a cell H{receiver, transmitter} of Nr × Nt matrices.
        variable: the variable that holds the estimate's amplitudes, such as "H", "ch.H" for a
            field of a struct or group, or "H{2}" for one entry of a cell, counted from 1. By
            default it is `estimate`, or else the only variable that looks like a channel.
        snr_db: sets noise_var for each receiver and draw, so that ‖Ĥ‖² / noise_var of the serving
            link is this many dB.
        k_factor: sets error_var for each link and draw, so that ‖Ĥ‖² / E‖E‖² is this ratio. It is
            not in dB.
        noise_var: the noise power, in place of `snr_db`; broadcasts to [..., K].
        error_var: one value or [..., K, L], receiver first, in place of `k_factor`.
        serving: each user's transmitter, counted from 0, or one for all users. By default it is
            the file's, which counts from 1 in a .mat file. Without either, a single transmitter
            serves every user, and otherwise transmitter k serves user k.
        signal: "estimated" or "true", as in `Channel`. By default the file's, or else "estimated".
        max_bytes: the most data to load, counting 16 bytes for each value; 1 GiB by default.

    Raises:
        ValueError: the file is damaged, in another format, too large, ambiguous or incomplete, or
            none of its draws can be used.
        OSError: the file cannot be opened.
        ImportError: the file is HDF5 or MATLAB v7.3, and the `full` extra is not installed.
    """
    return read_channel(**locals())[0]


def read_channel(
    path: PathLike,
    swept: Collection[str] = (),
    per_user: Collection[str] = (),
    needs_noise: bool = False,
    **arguments: Any,
) -> tuple[Channel, str]:
    """`load_channel` for the commands. It also returns a few lines that describe the file.

    Args:
        swept: the settings that a sweep will vary. With "snr_db" among them, noise_var is left at
            0 for the sweep to set, and likewise error_var with "k_factor".
        per_user: those of snr_db, noise_var, k_factor and error_var that list one value for each
            user.
        needs_noise: whether a draw without noise is a bad draw, as it is for the least power.
        **arguments: those of `load_channel`.
    """
    # The arguments are checked first, so that their errors are not reported as the file's.
    axes, variable, serving, signal = map(arguments.get, ("axes", "variable", "serving", "signal"))
    names = [name for name in (*_RELATIVE, *_RELATIVE.values()) if arguments.get(name) is not None]
    given = {name: checks.as_real(name, arguments[name]) for name in names}
    sources = {field: _source_of(field, given, swept) for field in _RELATIVE}
    for field in given.keys() & _RELATIVE:
        checks.require_nonnegative(field, given[field])
    order = None if axes is None else parse_axes(axes, orders.NAMES, estimates.AXES_OPTION)
    if signal is not None:
        checks.require_choice("signal", signal, SIGNALS)
    if serving is not None:
        serving = checked_serving(np.atleast_1d(serving), max(np.size(serving), 1), None)
    # A setting with a value for each user is first loaded as 1 (0 dB for snr_db). Each user's
    # variance is scaled to its own value at the end.
    shared = given | {name: float(name != "snr_db") for name in per_user}

    with open_archive(path, arguments.get("max_bytes", MAX_BYTES)) as archive:
        contents = Contents(archive)
        name = choice.choose_variable(contents, variable)
        stored = {field: found for field in FIELDS if (found := contents.find(field, name))}
        if not serving and "serving" in stored:
            serving = setting.read_serving(contents, stored["serving"])
        estimate = estimates.read_estimate(contents, name, order, serving)
        _require_variances(contents, [f for f in sources if not sources[f] and f not in stored])

        reader = FieldReader(contents, estimate)
        fields = reader.layout(stored, serving)
        for field, source in sources.items():
            fields[field] = shared.get(field, 0) if source else reader.variance(stored[field])
        fields["signal"] = signal or setting.read_signal(contents, stored.get("signal"))
        is_good = replace_bad_draws(archive, fields, sources.values(), needs_noise)
        channel = Channel(**fields)

        lines = [
            f"Read {path} ({archive.format})",
            f"channel: {_describe_variable(contents, name, variable, estimate.axes)}",
            f"sizes: {_describe_sizes(channel)}",
        ]
        for field, source in sources.items():
            origin = _describe_source(field, source, given, fields[field])
            origin += ", one for each user" * (source in per_user)
            origin += ", in place of the file's" * (bool(source) and field in stored)
            lines.append(f"{field}: {origin}")
        lines += _describe_rest(contents, channel)
        known = [*stored, "serving"] if serving else stored
        misnamed.warn_of_unread(contents, name, estimate.links.shape, known)

    channel = calibrate(channel, snr_db=shared.get("snr_db"), k_factor=shared.get("k_factor"))
    for name in per_user:
        channel = _scaled_for_each_user(channel, name, given[name])
    if not is_good.all():
        marked = {name: getattr(channel, name) for name in ("estimate", "noise_var")}
        channel = replace_in_valid_draws(channel, is_good, **marked)
    return channel, "\n  ".join(lines)


def _source_of(field: str, given: Collection[str], swept: Collection[str]) -> str | None:
    """The argument that sets this variance, or None if the file must."""
    relative = _RELATIVE[field]
    if relative not in given and relative not in swept:
        return field if field in given else None
    if field in given:
        raise ValueError(
            f"{flag(relative)} and {flag(field)} ({relative}= and {field}= in Python) both set "
            f"{field}. Pass only one."
        )
    return relative


def _require_variances(contents: Contents, missing: list[str]) -> None:
    if missing:
        pairs = [(_RELATIVE[field], field) for field in missing]
        cures = ", and ".join(f"{flag(a)} or {flag(b)} ({a}= or {b}= in Python)" for a, b in pairs)
        near = [n for field in missing for n in contents.unused() if misnamed.resembles(n, field)]
        more = f" Or save {short_list(near)} beside the channel, named exactly so." if near else ""
        raise ValueError(f"it has no {' and no '.join(missing)}. Pass {cures}.{more}")


def _scaled_for_each_user(channel: Channel, name: str, values: np.ndarray) -> Channel:
    """Change the setting `name` from 1, or from 0 dB, to each user's own value."""
    if len(values) != channel.users:
        raise ValueError(
            f"{flag(name)} must be one number or {channel.users}, one per user, not {len(values)}. "
            "To compare several values, give them to jaxoutage sweep, separated by spaces."
        )
    if name in ("noise_var", "snr_db"):
        factors = values if name == "noise_var" else 10 ** (-values / 10)
        return dataclasses.replace(channel, noise_var=np.multiply(channel.noise_var, factors))
    factors = (values if name == "error_var" else 1 / values)[:, None]
    return dataclasses.replace(channel, error_var=np.multiply(channel.error_var, factors))


def _describe_variable(contents: Contents, name: str, typed: Any, axes: Sequence[str]) -> str:
    parts = contents.pairs.get(name)
    shown = f"{parts.real} + j {parts.imag}" if parts else name
    shown = typed if choice.ONE_ENTRY.search(str(typed)) else shown
    return f"{shown}, {contents.inspect(name)}, as {','.join(axes)}"


def _describe_sizes(channel: Channel) -> str:
    rx, tx = (n[0] if len(set(n)) == 1 else n for n in (channel.rx_antennas, channel.tx_antennas))
    draws = " x ".join(map(str, channel.batch_shape or (1,)))
    users = f"users {channel.users}"
    if channel.serving != tuple(range(channel.transmitters)):
        users += f", transmitters {channel.transmitters}"
        users += f", serving {channel.serving} counted from 0" if channel.transmitters > 1 else ""
    return f"{users}, receive antennas {rx}, transmit antennas {tx}, draws {draws}"


def _describe_source(field: str, source: str | None, given: dict[str, Any], values: Any) -> str:
    if source is None:
        order = ", receiver first" if field == "error_var" and np.size(values) > 1 else ""
        return f"{_describe_values(values)}, from the file{order}"
    if source in given:
        return f"from {flag(source)} {_describe_values(given[source])}"
    return f"from the sweep's {flag(source)}"


def _describe_values(values: Any) -> str:
    low, high = np.asarray(values).min(initial=np.inf), np.asarray(values).max(initial=-np.inf)
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _describe_rest(contents: Contents, channel: Channel) -> list[str]:
    read = " and ".join(f for f in ("tx_corr", "rx_corr") if getattr(channel, f) is not None)
    lines = [
        f"signal: {channel.signal}",
        f"correlation: {read + ' from the file' if read else 'none'}",
    ]
    ignored = [name for name in contents.unused() if name not in _RELATIVE]
    return [*lines, f"ignored: {short_list(ignored)}"] if ignored else lines
