"""The result of a beam design."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxoutage._model.batched import Batched
from jaxoutage._model.beams import Beams
from jaxoutage._numerics.checks import Shape, is_traced


@dataclass(frozen=True, repr=False, eq=False)
class Design(Batched):
    """Beams, and what they really support.

    Derivatives of `rates`, `outage` and `sum_rate` hold the beams fixed. For the objective of a
    converged joint design, that is the whole derivative. The other fields have none.

    Attributes:
        beams: [..., K, Nt, d] and [..., K, Nr, d].
        rates: [..., K, d], in bit/s/Hz: the exact ε-outage rates of the beams, or the rates given
            to `minimize_outage`.
        outage: [..., K, d], each stream's outage probability at its rate.
        sum_rate: [...], the plain sum of `rates`, whatever the objective.
        converged: [...], whether the search settled before its limit.
        history: [..., rounds + 1], the objective at the start and after each round. A draw that
            has stopped repeats its last value. A baseline has its final sum rate alone.
    """

    beams: Beams
    rates: Array
    outage: Array
    sum_rate: Array
    converged: Array
    history: Array

    _arrays = ("beams", "rates", "outage", "sum_rate", "converged", "history")

    @property
    def batch_shape(self) -> Shape:
        """The leading axes, `...` in the shapes of the fields."""
        return self.sum_rate.shape

    def _describe(self) -> str:
        users, streams = self.rates.shape[-2:]
        shape = f"users={users}, streams={streams}"
        if is_traced(self) or not self.sum_rate.size:
            return shape
        if not self.batch_shape:
            return f"{shape}, sum_rate={float(self.sum_rate):.4g}, converged={bool(self.converged)}"
        settled = f"{np.sum(self.converged)}/{self.converged.size}"
        return f"{shape}, mean sum_rate={np.mean(self.sum_rate):.4g}, converged={settled}"
