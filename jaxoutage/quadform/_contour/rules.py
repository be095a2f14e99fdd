"""Where the contour's nodes lie.

The constants of each rule were chosen to minimise its worst error over random forms.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

# One kernel evaluates this many nodes. Handing a kernel to a thread costs as much as evaluating a
# node for a thousand forms, so one node is too little work.
GROUP = 6


class Rule(NamedTuple):
    """The trapezoid rule on the hyperbola z = spread (sin α (cosh t − 1) + i cos α sinh t).

    z is the offset from the saddle, in units of the saddle's width. The nodes are at
    t = u + stretch u⁵ / reach⁴, for even steps of u up to `reach`. The stretch serves indefinite
    forms, whose integrand may decay only as a power of z.
    """

    nodes: int
    reach: float
    angle: float  # α
    spread: float
    stretch: float = 0
    negligible: float | None = None  # the size of term to stop at. None sums all, and bends right

    def points(self) -> np.ndarray:
        """[groups, 4, group, 1]: the real and imaginary parts of z, and of the weight dz / π."""
        u = (np.arange(self.nodes) + 0.5) / self.nodes
        t = self.reach * (u + self.stretch * u**5)
        step = self.reach / self.nodes * (1 + 5 * self.stretch * u**4)
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        slope = np.array([sin * np.sinh(t), cos * np.cosh(t)]) * step / np.pi
        parts = self.spread * np.stack([sin * (np.cosh(t) - 1), cos * np.sinh(t), *slope])
        return parts.reshape(4, -1, GROUP, 1).swapaxes(0, 1).astype(jnp.result_type(float))


# Beside each rule is its worst relative error.
_POSITIVE = {
    "search": Rule(12, 3.13, 0.41, 3.23),  # 3e-5: enough to compare candidates
    "float32": Rule(24, 3.82, 0.425, 3.72),  # 4e-7
    "float64": Rule(48, 4.53, 0.408, 3.43),  # 1e-11
}
_INDEFINITE = {
    "search": Rule(24, 5.5, 0.39, 3.2, 0.6, 1e-6),
    "float32": Rule(54, 7.0, 0.39, 3.4, 1.2, 1e-8),
    "float64": Rule(144, 10.0, 0.39, 3.4, 2.0, 1e-14),
}


def rule_for(indefinite: bool, searching: bool) -> Rule:
    """The rule that reaches the working precision, or a short one for a search."""
    rules = _INDEFINITE if indefinite else _POSITIVE
    return rules["search" if searching else jnp.result_type(float).name]
