"""The settings that a sweep can vary, and the checks of their values."""

from typing import Any

import numpy as np

from jaxoutage._model import pilots
from jaxoutage._model.pipeline import ARGUMENTS
from jaxoutage._numerics import checks
from jaxoutage._sweep.plan import require_distinct

# For each setting, the test that its values must pass, and that test in words.
_NOT_NEGATIVE = (checks.is_nonnegative, "finite and not negative")
_RULES = {
    "target_rate": ARGUMENTS["rate"][:2],
    "snr_db": (lambda x: x > -np.inf, "a number of decibels"),
    "noise_var": _NOT_NEGATIVE,
    "k_factor": (lambda x: x > 0, "positive (a ratio, not in dB)"),
    "error_var": _NOT_NEGATIVE,
    "correlation": (lambda x: abs(x) <= 1, "between -1 and 1"),
    **pilots.RULES,
    "eps": ARGUMENTS["eps"][:2],
}

# This is also the order of the results' dimensions.
SETTINGS = tuple(_RULES)
# The beams must meet these two, which may differ between streams. The others describe the channel.
TARGETS = ("target_rate", "eps")
# These describe how the channel is estimated from pilots, and may differ between users.
PILOT_SETTINGS = tuple(pilots.RULES)
# Each variance can be given directly, or by this setting, which is relative to the estimate.
RELATIVE = {"noise_var": "snr_db", "error_var": "k_factor"}

# The n values of each setting: [n], or [n, K, d] if they differ between streams.
Grid = dict[str, np.ndarray]


def checked_grid(settings: dict[str, Any], streams: tuple[int, int]) -> Grid:
    """The settings that were given, in the order of `SETTINGS`. `streams` is (K, d)."""
    given = [name for name in SETTINGS if settings[name] is not None]
    grid = {name: _checked_values(name, settings[name], streams) for name in given}
    for variance, relative in RELATIVE.items():
        if variance in grid and relative in grid:
            raise ValueError(f"{relative} and {variance} both set {variance}. Pass only one.")
    require_one_of(grid, "eps")
    return grid


def require_one_of(grid: Grid, *names: str) -> None:
    if grid.keys().isdisjoint(names):
        raise ValueError(f"This sweep needs {' or '.join(names)}: give one number or a list.")


def labels(values: np.ndarray) -> tuple[Any, ...]:
    """A setting's coordinates: numbers, or text such as "0.01,0.1" if the users' values differ."""
    return tuple(values.tolist() if values.ndim == 1 else map(_spell, values))


def spell_per_user(value: Any) -> str:
    """One number, or one for each user, as it is written in a coordinate. Text stays as it is."""
    return value if isinstance(value, str) else _spell(np.reshape(value, (-1, 1)))


def require_valid(name: str, values: Any) -> None:
    """Check a setting's values after rounding them to the precision that JAX will use."""
    checks.require(name, checks.as_real(name, values), *_RULES[name])


def _spell(values: np.ndarray) -> str:
    """[K, d] as text, with commas between users and slashes between a user's streams."""

    def joined(parts: list[str], separator: str) -> str:
        return parts[0] if len(set(parts)) == 1 else separator.join(parts)

    return joined([joined([f"{number:.15g}" for number in row], "/") for row in values], ",")


def _checked_values(name: str, given: Any, streams: tuple[int, int]) -> np.ndarray:
    require_valid(name, given)
    values, may_differ = np.array(given, float, ndmin=1), name in TARGETS + PILOT_SETTINGS
    if not values.size or values.ndim > (3 if may_differ else 1):
        raise ValueError(
            f"{name} has shape {values.shape}, but must be one number or a list of them."
            + " One for each user is [K, 1], and a list of those [n, K, 1]." * may_differ
        )
    if values.ndim > 1:
        checks.with_two_axes(name, values, streams, ("user", "stream"))
        values = values.reshape(-1, *values.shape[-2:]) * np.ones(streams)
        if (values == values[:, :1, :1]).all():
            values = values[:, 0, 0]
    require_distinct(name, labels(values))
    return values
