"""The names and units of a sweep's settings and results, for files, plots and messages."""

import math
from typing import Any

from jaxoutage._sweep.planning.grid import SETTINGS

# For each coordinate and result: its name, its units, and how one value reads in a legend.
_NAMES = {
    "algorithm": ("", "", "{}"),
    "target_rate": ("Target rate", "bit/s/Hz", "{} bit/s/Hz"),
    "snr_db": ("SNR", "dB", "SNR {} dB"),
    "noise_var": ("Noise variance", "", "noise variance {}"),
    "k_factor": ("K factor", "ratio", "K factor {}"),
    "error_var": ("Error variance", "", "error variance {}"),
    "correlation": ("Antenna correlation ρ", "", "ρ = {}"),
    "pilot_snr": ("Pilot SNR", "ratio", "pilot SNR {}"),
    "ageing": ("Ageing correlation", "", "ageing {}"),
    "eps": ("Outage target ε", "", "ε = {}"),
    "rate": ("ε-outage rate", "bit/s/Hz"),
    "sum_rate": ("Sum ε-outage rate", "bit/s/Hz"),
    "total_power": ("Total transmit power", ""),
    "power": ("Transmit power", ""),
    "feasible": ("Whether every outage target is met", ""),
    "outage": ("Outage probability at the target rate", ""),
    "converged": ("Whether the design converged", ""),
    "tx": ("Transmit beams", ""),
    "rx": ("Receive beams", ""),
}
_COMPLEX = "Complex: with the netCDF4 library, open the file with auto_complex=True"


def attributes(name: str) -> dict[str, str]:
    """The NetCDF attributes of a coordinate or a result."""
    found = zip(("long_name", "units"), _NAMES.get(name, ()), strict=False)
    return {n: x for n, x in [*found, ("comment", _COMPLEX * (name in ("tx", "rx")))] if x}


def label(array: Any) -> str:
    """The axis label of a DataArray, such as "SNR (dB)"."""
    name, units = array.attrs.get("long_name", array.name), array.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def describe_point(point: dict[str, Any]) -> str:
    """Coordinates in words, such as "joint, SNR 20 dB"."""
    phrases = {name: entry[2] for name, entry in _NAMES.items() if len(entry) > 2}
    return ", ".join(phrases.get(n, n + " {}").format(short(x)) for n, x in point.items())


def describe_signal(signal: str) -> str:
    return f"Signal: the {signal} channel"


def short(value: Any) -> str:
    """A coordinate as text, with at most six digits if it is a number."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def format_bytes(size: float) -> str:
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log10(max(size, 1) * 1.001)) // 3, len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def swept_settings(data: Any) -> tuple[str, ...]:
    """The settings that are dimensions of xarray `data`. Those with several values come first."""
    present = (name for name in SETTINGS if name in data.dims)
    return tuple(sorted(present, key=lambda name: data.sizes[name] == 1))
