"""The names and units of settings and results, for files, plots and messages."""

import math
from typing import Any

from jaxoutage._sweep.plan import Task

# For a sweep's coordinates and results: the name, the units, and how a value reads in a legend.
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


def describe_value(coordinate: Any) -> str:
    """A DataArray of one coordinate in words, such as "SNR 20 dB" or "antennas = 8"."""
    name, value = coordinate.name, short(coordinate.item())
    known = _NAMES.get(name, ("",))
    # A study's setting may have the name of a sweep's, but need not mean the same.
    if len(known) > 2 and known[0] == coordinate.attrs.get("long_name", ""):
        return known[2].format(value)
    return f"{coordinate.attrs.get('long_name', name)} = {value}"


def describe_settings(point: dict[str, Any]) -> str:
    """Text such as " at eps=0.1, antennas=8", or nothing if there are no settings."""
    return " at " * bool(point) + ", ".join(f"{name}={value!r}" for name, value in point.items())


def describe_task(task: Task) -> str:
    return f"{task.label!r}{describe_settings(task.point)}"


def describe_signal(signal: str) -> str:
    return f"Signal: the {signal} channel"


def short(value: Any) -> str:
    """A coordinate as text, with at most six digits if it is a number."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def format_bytes(size: float) -> str:
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log10(max(size, 1) * 1.001)) // 3, len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def swept_settings(array: Any) -> tuple[str, ...]:
    """A DataArray's dimensions but `algorithm` and `draw`. The best x axis comes first."""
    later = array.dims[array.dims.index("draw") :] if "draw" in array.dims else ()
    present = (str(name) for name in array.dims if name not in ("algorithm", "draw"))
    return tuple(sorted(present, key=lambda name: (name in later, array.sizes[name] == 1)))
