"""The names and units of a sweep's settings and results."""

from typing import TYPE_CHECKING, Any

from jaxoutage._sweep.planning.grid import SETTINGS

if TYPE_CHECKING:
    from xarray import DataArray

_COMPLEX = "Complex: with the netCDF4 library, open the file with auto_complex=True"

ATTRIBUTES = {
    "target_rate": {"long_name": "Target rate", "units": "bit/s/Hz"},
    "snr_db": {"long_name": "SNR", "units": "dB"},
    "noise_var": {"long_name": "Noise variance"},
    "k_factor": {"long_name": "K factor", "units": "ratio"},
    "error_var": {"long_name": "Error variance"},
    "correlation": {"long_name": "Antenna correlation ρ"},
    "eps": {"long_name": "Outage target ε"},
    "rate": {"long_name": "ε-outage rate", "units": "bit/s/Hz"},
    "sum_rate": {"long_name": "Sum ε-outage rate", "units": "bit/s/Hz"},
    "total_power": {"long_name": "Total transmit power"},
    "power": {"long_name": "Transmit power"},
    "feasible": {"long_name": "Whether every outage target is met"},
    "outage": {"long_name": "Outage probability at the target rate"},
    "converged": {"long_name": "Whether the design settled"},
    "tx": {"long_name": "Transmit beams", "comment": _COMPLEX},
    "rx": {"long_name": "Receive beams", "comment": _COMPLEX},
}

_PHRASES = {
    "algorithm": "{}",
    "target_rate": "{} bit/s/Hz",
    "snr_db": "SNR {} dB",
    "noise_var": "noise variance {}",
    "k_factor": "K factor {}",
    "error_var": "error variance {}",
    "correlation": "ρ = {}",
    "eps": "ε = {}",
}


def label(array: "DataArray") -> str:
    """Such as "SNR (dB)"."""
    name, units = array.attrs.get("long_name", array.name), array.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def describe_point(point: dict[str, Any]) -> str:
    """Such as "joint, SNR 20 dB"."""
    return ", ".join(
        _PHRASES.get(name, name + " {}").format(short(value)) for name, value in point.items()
    )


def describe_signal(signal: str) -> str:
    return f"Signal: the {signal} channel"


def short(value: Any) -> str:
    """A coordinate, which is a number or already text."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def swept_settings(data: Any) -> tuple[str, ...]:
    """The settings that are dimensions of `data`, those with several values first."""
    present = (name for name in SETTINGS if name in data.dims)
    return tuple(sorted(present, key=lambda name: data.sizes[name] == 1))
