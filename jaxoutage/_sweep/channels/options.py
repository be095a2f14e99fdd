"""The arguments that a comparison offers to all its algorithms. Each algorithm takes only some."""

from typing import Any, NamedTuple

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
        """The same options as plain Python values, which can be hashed and written as JSON."""
        checks.require_choice("objective", self.objective, tuple(OBJECTIVES))
        Method.checked(self.method, self.terms)
        given = [name for name in ("terms", "starts", "rounds") if getattr(self, name) is not None]
        counts: Any = {name: checks.as_count(name, getattr(self, name)) for name in given}
        return self._replace(power_control=bool(self.power_control), **counts)

    @property
    def shape(self) -> tuple[int, int]:
        """(K, d): the users, and the most streams that any of them has."""
        return len(self.streams), max(self.streams)

    def changed(self) -> dict[str, Any]:
        """The options that are not at their defaults."""
        return {n: x for n, x in self._asdict().items() if x != self._field_defaults.get(n, x)}

    def limited_to(self, taken: frozenset[str]) -> "Options":
        """Reset the options that an algorithm does not take, so that they cause no recompiling."""
        return self._replace(**{n: x for n, x in self._field_defaults.items() if n not in taken})


class Targets(NamedTuple):
    """The arguments that are traced, so that one compiled program serves all their values.

    With a `rate`, the goal is the least power, and `power` holds the transmitters' caps. Without
    one, the goal is the most rate, and `power` holds their budgets.
    """

    eps: Any  # [K, d]
    rate: Any  # [K, d], or None
    weights: Any  # [K, d], or None
    power: Any  # [L], or None
    seed: Any  # of the algorithms' random starts

    @classmethod
    def of(
        cls, options: Options, seed: int, eps: Any, rate: Any, weights: Any, power: Any
    ) -> "Targets":
        """Bring values that are already checked to their full shapes and the working precision."""

        def full(name: str, value: Any) -> Any:
            return np.broadcast_to(checks.as_real(name, value), options.shape)

        return cls(
            full("eps", eps),
            None if rate is None else full("rate", rate) * padding.mask(options.streams),
            None if weights is None else full("weights", weights),
            None if power is None else checks.as_real("power", power),
            np.uint32(seed),
        )


def checked_weights(weights: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """The streams' weights as [K, d]."""
    if weights is None:
        return None
    array = _for_all_draws("weights", pipeline.per_stream("weights", weights, *shape), shape)
    checks.require("weights", array, np.any, "positive for some stream")
    return array


def checked_power(power: Any, transmitters: int, are_caps: bool) -> np.ndarray | None:
    """The transmitters' budgets or caps as [L]."""
    if power is None:
        return None
    pipeline.per_transmitter("cap" if are_caps else "budget", power, transmitters)
    return _for_all_draws("power", power, (transmitters,))


def _for_all_draws(name: str, value: Any, shape: checks.Shape) -> np.ndarray:
    if np.ndim(value) > len(shape):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but is the same for every draw and grid point, "
            "so it has no batch axes. Run one sweep for each value."
        )
    return np.broadcast_to(np.array(value, float), shape)
