"""The settings that a sweep can vary, and the checks of their values."""

from typing import Any

import numpy as np

from jaxoutage._model.pipeline import ARGUMENTS
from jaxoutage._numerics import checks

_NOT_NEGATIVE = (checks.is_nonnegative, "finite and not negative")
_RULES = {
    "target_rate": ARGUMENTS["rate"][:2],
    "snr_db": (lambda x: x > -np.inf, "a number of decibels"),
    "noise_var": _NOT_NEGATIVE,
    "k_factor": (lambda x: x > 0, "positive (a ratio, not in dB)"),
    "error_var": _NOT_NEGATIVE,
    "correlation": (lambda x: abs(x) <= 1, "between -1 and 1"),
    "eps": ARGUMENTS["eps"][:2],
}

SETTINGS = tuple(_RULES)
# These two are asked of the beams, and may differ between streams. The rest describe the channel.
TARGETS = ("target_rate", "eps")
# Each variance is given as itself, or relative to the estimate.
RELATIVE = {"noise_var": "snr_db", "error_var": "k_factor"}

# For each setting its n values: [n], or [n, K, d] for a target that differs between streams.
Grid = dict[str, np.ndarray]


def checked_grid(settings: dict[str, Any], streams: tuple[int, int], is_random: bool) -> Grid:
    """The settings that were given, in the order of SETTINGS. `streams` is (K, d)."""
    grid = {
        name: _checked_values(name, settings[name], streams)
        for name in SETTINGS
        if settings[name] is not None
    }
    for variance, relative in RELATIVE.items():
        if variance in grid and relative in grid:
            raise ValueError(f"{relative} and {variance} both set {variance}. Pass only one.")
        if is_random and variance not in grid and relative not in grid:
            raise ValueError(
                f"This sweep needs {relative} or {variance}: give one number or a list."
            )
    if "eps" not in grid:
        raise ValueError("This sweep needs eps: give one number or a list.")
    return grid


def labels(values: np.ndarray) -> tuple[Any, ...]:
    """A setting's coordinates: numbers, or text such as "0.01,0.1" if users' values differ."""
    return tuple(values.tolist() if values.ndim == 1 else map(spell, values))


def spell(value: Any) -> str:
    """One number or [K, d] of them, with commas between users and slashes between streams."""

    def joined(parts: list[str], separator: str) -> str:
        return parts[0] if len(set(parts)) == 1 else separator.join(parts)

    rows = np.atleast_2d(value).tolist()
    return joined([joined([f"{number:.15g}" for number in row], "/") for row in rows], ",")


def spell_per_user(value: Any) -> str:
    """Text as it is, and one number or one for each user as `spell` has them."""
    return value if isinstance(value, str) else spell(np.reshape(value, (-1, 1)))


def require_distinct(name: str, values: tuple[Any, ...]) -> None:
    """Labels for a dimension: at least one, and none twice."""
    if not values or len(set(values)) < len(values):
        raise ValueError(
            f"{name} must list at least one value, and each only once, not {list(values)}."
        )


def require_valid(name: str, values: Any) -> None:
    """Checked as the computation will see them, which may be in single precision."""
    checks.require(name, checks.as_real(name, values), *_RULES[name])


def _checked_values(name: str, given: Any, streams: tuple[int, int]) -> np.ndarray:
    require_valid(name, given)
    values = np.array(given, float)
    if values.size and values.ndim <= 1:
        values = values.reshape(-1)
    elif values.size and name in TARGETS and values.ndim <= 3:
        checks.with_two_axes(name, values, streams, ("user", "stream"))
        values = values.reshape(-1, *values.shape[-2:])
        values = np.broadcast_to(values, (len(values), *streams))
        if (values == values[:, :1, :1]).all():
            values = values[:, 0, 0]
    else:
        per_user = " One for each user is [K, 1], and a list of those [n, K, 1]."
        raise ValueError(
            f"{name} has shape {values.shape}, but must be one number or a list of them."
            + per_user * (name in TARGETS)
        )
    require_distinct(name, labels(values))
    return values
