"""The names and units of a sweep's settings and results."""

from typing import TYPE_CHECKING, Any

from jaxoutage._sweep.plan import SETTINGS

if TYPE_CHECKING:
    from xarray import DataArray

ATTRIBUTES = {
    "snr_db": {"long_name": "SNR", "units": "dB"},
    "k_factor": {"long_name": "K factor", "units": "ratio"},
    "correlation": {"long_name": "Antenna correlation ρ"},
    "eps": {"long_name": "Outage target ε"},
    "rate": {"long_name": "ε-outage rate", "units": "bit/s/Hz"},
    "sum_rate": {"long_name": "Sum ε-outage rate", "units": "bit/s/Hz"},
    "converged": {"long_name": "Whether the design settled"},
    "tx": {"long_name": "Transmit beams"},
    "rx": {"long_name": "Receive beams"},
}

_PHRASES = {
    "algorithm": "{}",
    "snr_db": "SNR {:g} dB",
    "k_factor": "K factor {:g}",
    "correlation": "ρ = {:g}",
    "eps": "ε = {:g}",
}


def label(array: "DataArray") -> str:
    """Such as "SNR (dB)"."""
    name, units = array.attrs.get("long_name", array.name), array.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def describe_point(point: dict[str, Any]) -> str:
    """Such as "joint, SNR 20 dB"."""
    return ", ".join(
        _PHRASES[name].format(value) if name in _PHRASES else f"{name} {value}"
        for name, value in point.items()
    )


def swept_settings(data: Any) -> tuple[str, ...]:
    """The settings that are dimensions of `data`, those with several values first."""
    present = (name for name in SETTINGS if name in data.dims)
    return tuple(sorted(present, key=lambda name: data.sizes[name] == 1))
