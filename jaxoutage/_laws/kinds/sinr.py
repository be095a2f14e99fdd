"""The law of an SINR: a ratio with one wanted stream, whose tails and quantiles come faster."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxoutage._laws import algebra
from jaxoutage._laws.kinds import amplitudes
from jaxoutage._laws.kinds.ratio import Ratio
from jaxoutage._laws.shared.slopes import lanes_last
from jaxoutage._numerics import dispatch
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
        if dispatch.must_run_whole(value) or not np.isnan(value).any():
            return value
        # The fast method gives NaN where it would lose a weak interferer, and the general one does
        # not. A traced call cannot tell, and does not pay for compiling both.
        mended, is_lost = np.array(value), np.isnan(value)
        lost = jax.tree.map(lambda x: np.broadcast_to(x, value.shape)[is_lost], points)
        some = self._at(np.broadcast_to(algebra.places(self.shape, ...), value.shape)[is_lost])
        mended[is_lost] = Ratio(some._terms, some.shape)._run(method, *static, work=work, **lost)
        return jax.device_put(mended)
