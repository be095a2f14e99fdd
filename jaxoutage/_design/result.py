"""The result of a beam design."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._design import budgets
from jaxoutage._design.problem import Solution
from jaxoutage._model.batched import Batched
from jaxoutage._model.beams import Beams
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.checks import Shape, is_traced
from jaxoutage._numerics.lanes import abs2, total


@dataclass(frozen=True, repr=False, eq=False)
class Design(Batched):
    """Beams, with the rates, outages and powers that they really give.

    Derivatives of `rates`, `outage` and `sum_rate` hold the beams fixed. For the objective of a
    converged joint design, that is the whole derivative. For the powers, see `minimize_power`. The
    other fields have none.

    Attributes:
        beams: [..., K, Nt, d] and [..., K, Nr, d].
        rates: [..., K, d], in bit/s/Hz: the exact ε-outage rates of the beams, or the rates given
            to `minimize_outage` or `minimize_power`.
        outage: [..., K, d], each stream's outage probability at its rate, computed from the beams.
        sum_rate: [...], the plain sum of `rates`, whatever the objective.
        converged: [...]. For the joint search and least power, whether the first-order conditions
            of an optimum hold: the gain predicted for a Newton step, and the error in complementary
            slackness, are each at most 1e-4 of the objective (1e-3 in float32, or `tolerance` if
            that is larger). For Table I and the baselines, whether the iteration has reached its
            own fixed point.
        history: [..., rounds + 1], the objective at the start and after each round. A draw that
            has stopped repeats its last value. A baseline has its final sum rate alone.
        power: [..., L], what each transmitter sends: the squared norm of its beams. It is infinite
            where a least-power design is not `feasible`.
        total_power: [...], the sum of `power`.
        feasible: [...], whether the exact outages at `rates` meet ε within the caps. In a design
            for rate or outage, that is every draw that has a result.
        signal: the channel's, "estimated" or "true".
        serving: the channel's. None means that transmitter k serves user k.
    """

    beams: Beams
    rates: Array
    outage: Array
    sum_rate: Array
    converged: Array
    history: Array
    power: Any = None
    total_power: Any = None
    feasible: Any = None
    signal: str = "estimated"
    serving: tuple[int, ...] | None = None

    _arrays = (
        *("beams", "rates", "outage", "sum_rate", "converged", "history"),
        *("power", "total_power", "feasible"),
    )
    _static = ("signal", "serving")

    @property
    def batch_shape(self) -> Shape:
        """The leading axes, `...` in the shapes of the fields."""
        return self.sum_rate.shape

    def _describe(self) -> str:
        users, streams = self.rates.shape[-2:]
        parts = [f"users={users}", f"streams={streams}", f"signal={self.signal}"]
        if is_traced(self) or not self.sum_rate.size:
            return ", ".join(parts)
        mean = "mean " if self.batch_shape else ""
        parts.append(f"{mean}sum_rate={np.asarray(self.sum_rate).mean():.4g}")
        if self.feasible is not None:
            power, feasible = np.asarray(self.total_power), np.asarray(self.feasible)
            # The median, since an infeasible draw has infinite power.
            parts.append(f"{'median ' if mean else ''}total_power={np.median(power):.4g}")
            if not feasible.all():
                parts.append(f"feasible={_share(feasible)}")
        return ", ".join([*parts, f"converged={_share(np.asarray(self.converged))}"])


def design_of(
    layout: Layout, found: Solution, rates: Array, outage: Array, history: Array, **given: Array
) -> Design:
    """A `Design` whose batch axis is still last. The fields not `given` follow from the beams."""
    power = budgets.spent(layout, total(abs2(found.beams.tx), 2))
    fields = {"power": power, "total_power": total(power), "feasible": ~jnp.isnan(history[-1])}
    fields |= given
    return Design(
        beams=found.beams.as_columns(),
        rates=rates,
        outage=outage,
        sum_rate=total(total(rates)),
        converged=found.converged & fields["feasible"],
        history=history,
        signal=layout.signal,
        serving=layout.serving,
        **fields,
    )


def meets(outage: Any, eps: Any) -> Any:
    """Whether each outage is at most its target, but for rounding."""
    return outage <= eps * (1 + np.finfo(outage.dtype).eps ** 0.5)


def _share(flags: np.ndarray) -> str:
    return f"{flags.sum()}/{flags.size}" if flags.ndim else str(bool(flags))
