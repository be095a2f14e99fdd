"""What a comparison asks of all its algorithms, not all of which take every part of it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxoutage._design.objectives import OBJECTIVES
from jaxoutage._model import padding, pipeline
from jaxoutage._numerics import checks
from jaxoutage.quadform._core import Method


class Options(NamedTuple):
    """The keyword arguments of `design_beams` that are static under `jit`."""

    streams: padding.Counts
    method: str = "auto"
    terms: int = 40
    power_control: bool = False
    objective: str = "sum"
    starts: int | None = None
    rounds: int | None = None

    def checked(self) -> "Options":
        """The options as plain values."""
        checks.require_choice("objective", self.objective, tuple(OBJECTIVES))
        Method.checked(self.method, self.terms)
        counts: dict[str, Any] = {
            name: checks.as_count(name, getattr(self, name))
            for name in ("terms", "starts", "rounds")
            if getattr(self, name) is not None
        }
        return self._replace(power_control=bool(self.power_control), **counts)

    @property
    def shape(self) -> tuple[int, int]:
        """(K, d)."""
        return len(self.streams), max(self.streams)

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        return {
            n: getattr(self, n) for n, v in self._field_defaults.items() if getattr(self, n) != v
        }

    def limited_to(self, taken: frozenset[str]) -> "Options":
        """With the others at their defaults, so that they cause no program of their own."""
        return self._replace(**{n: v for n, v in self._field_defaults.items() if n not in taken})


class Targets(NamedTuple):
    """The arguments that are traced, so that all their values share a program.

    With a `rate` the goal is the least power, and `power` holds caps. Without, it is the most rate.
    """

    eps: Any  # [K, d]
    rate: Any  # [K, d], or None
    weights: Any  # [K, d], or None
    power: Any  # [L], or None
    key_data: Any

    @classmethod
    def of(
        cls, options: Options, seed: int, eps: Any, rate: Any, weights: Any, power: Any
    ) -> "Targets":
        """From values that are already checked."""

        def full(name: str, value: Any) -> Any:
            return np.broadcast_to(checks.as_real(name, value), options.shape)

        return cls(
            full("eps", eps),
            None if rate is None else full("rate", rate) * padding.mask(options.streams),
            None if weights is None else full("weights", weights),
            None if power is None else checks.as_real("power", power),
            np.asarray(jax.random.key_data(jax.random.key(seed))),
        )


def checked_weights(weights: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """[K, d], the same for every draw."""
    if weights is None:
        return None
    array = _checked_for_all_draws("weights", pipeline.per_stream("weights", weights, *shape), 2)
    checks.require("weights", array, np.any, "positive for some stream")
    return np.broadcast_to(array, shape)


def checked_power(power: Any, transmitters: int, are_caps: bool) -> np.ndarray | None:
    """[L], the same for every draw."""
    if power is None:
        return None
    pipeline.per_transmitter("cap" if are_caps else "budget", power, transmitters)
    return np.broadcast_to(_checked_for_all_draws("power", power, 1), transmitters)


def _checked_for_all_draws(name: str, value: Any, axes: int) -> np.ndarray:
    array = np.array(value, float)
    if array.ndim > axes:
        raise ValueError(
            f"{name} has shape {array.shape}, but is the same for every draw and grid point, so "
            "it has no batch axes. Run one sweep for each value."
        )
    return array
