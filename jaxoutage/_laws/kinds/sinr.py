"""The law of an SINR: a ratio with one wanted stream, whose tails and quantiles come faster."""

from typing import Any

import numpy as np
from jax import Array

from jaxoutage._laws.kinds import amplitudes
from jaxoutage._laws.kinds.ratio import Ratio
from jaxoutage._laws.shared.slopes import lanes_last
from jaxoutage._numerics import checks, host
from jaxoutage.quadform._core import Level


class Sinr(Ratio):
    _name = "SINR"
    _work = 3

    def _log_value(self, kind: str, x: Array) -> Array:
        if kind == "pdf":
            return super()._log_value(kind, x)
        return amplitudes.of_sinr(kind, x, amplitudes.Terms(*lanes_last(self._terms)))

    def _quantile(self, p: Level) -> Array:
        return amplitudes.of_sinr("quantile", p, amplitudes.Terms(*lanes_last(self._terms)))

    def _run(self, method: str, *static: Any, work: float = 1, **points: Any) -> Any:
        value = super()._run(method, *static, work=work, **points)
        if checks.is_traced(value) or not np.isnan(value).any():
            return value
        # The fast method gives NaN where it would lose a weak interferer, and the general one does
        # not. A traced call cannot tell, and does not pay for compiling both.
        general = Ratio(self._terms.as_ratio(), self.shape)
        again = general._run(method, *static, work=work, **points)
        return host.broadcast(np.where(np.isnan(value), again, value), value.shape)
