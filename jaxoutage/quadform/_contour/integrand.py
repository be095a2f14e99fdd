"""The inversion integrand E e^(s (Q − x)) at s = c + σ z, over its value at the saddle c.

Tilting by c turns a form into another form. In units of the saddle's width σ, all of that form's
parts are of order 1, whatever the scale and however far out the tail.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import UNROLL_LIMIT, stored, total
from jaxoutage._numerics.pairs import Pair, unit_circle

# The product of more factors than this may overflow, and gathers their roundings.
_MOST_FACTORS = {"float32": 128, "float64": 2048}


class Shared(NamedTuple):
    """A variable z₀ ~ CN(0, 1) that several terms share. It adds A |z₀|² + 2 Re(B z₀*) to Q.

    Term j is |√w z + m + ℓ z₀|², and the first, which has w = 0, is subtracted. Each field is
    [terms, lanes], with the term's sign.
    """

    weights: Array  # w
    loads: Array  # ℓ²
    cross: Pair  # ℓ m

    def at(self, z: Pair) -> "SharedAt":
        """Integrate out the terms' own variables, which leaves A and B as functions of z."""

        def include(sums: tuple[Pair, ...], term: Shared) -> tuple[tuple[Pair, ...], None]:
            q = (z * term.weights).resolvent()
            parts = (term.loads, term.cross.re, term.cross.im)
            return tuple(old + q * part for old, part in zip(sums, parts, strict=True)), None

        zero = jnp.zeros_like(z.re * self.loads[0])
        start: tuple[Pair, ...] = (Pair(zero, zero),) * 3
        rest = jax.tree.map(lambda x: x[1:], self)
        (added, b_re, b_im), _ = lax.scan(include, start, rest, unroll=UNROLL_LIMIT)
        if len(self.loads) > 1:
            added, b_re, b_im = stored((added, b_re, b_im))
        variance = (z * (added + self.loads[0])).resolvent()
        return SharedAt(variance, b_re + self.cross.re[0], b_im + self.cross.im[0])


class SharedAt(NamedTuple):
    """The shared variable at a node. The parts of B are continued to complex z, one by one."""

    variance: Pair  # 1 / (1 − z A)
    b_re: Pair
    b_im: Pair

    @property
    def curve(self) -> Pair:
        """|B|² / (1 − z A)."""
        return (self.b_re * self.b_re + self.b_im * self.b_im) * self.variance

    def mean(self, z: Pair) -> tuple[Pair, Pair]:
        """E Re z₀ and E Im z₀."""
        gain = z * self.variance
        return self.b_re * gain, self.b_im * gain


class Integrand(NamedTuple):
    """exp(z (drift + z Σ w b q)) Π q, with q = 1 / (1 − w z), times the shared variable's factor.

    Every field is proportional to σ.
    """

    weights: Array  # w, [n, lanes]
    powers: Array  # b
    drift: Array  # Σ b − x
    shared: Shared | None = None

    def at(self, z: Pair, weight: Pair) -> Pair:
        """Its value times a node's weight."""
        product, exponent = self._factors(z, weight)
        return product * unit_circle(exponent.im) * jnp.exp(exponent.re)

    def size_at(self, z: Pair, weight: Pair) -> Array:
        """The squared modulus of `at`."""
        product, exponent = self._factors(z, weight)
        return product.abs2 * jnp.exp(2 * exponent.re)

    def _factors(self, z: Pair, weight: Pair) -> tuple[Pair, Pair]:
        zero = Pair(*(jnp.zeros_like(self.drift * z.re),) * 2)
        product, curve, logs = zero + weight, zero, 0

        def include(carry: tuple[Pair, Pair], term: Any) -> tuple[tuple[Pair, Pair], None]:
            q = (z * term[0]).resolvent()
            return (carry[0] * q, carry[1] + q * (term[0] * term[1])), None

        if len(self.weights) <= _MOST_FACTORS[z.re.dtype.name]:
            terms = (self.weights, self.powers)
            (product, curve), _ = lax.scan(include, (product, curve), terms, unroll=UNROLL_LIMIT)
        else:
            curve, logs = self._many_terms(z)
        if self.shared is not None:
            shared = self.shared.at(z)
            product, curve = product * shared.variance, curve + shared.curve
        exponent = (curve * z + self.drift) * z
        return product, exponent if isinstance(logs, int) else exponent + logs

    def _many_terms(self, z: Pair) -> tuple[Pair, Any]:
        """Σ w b q and Σ log q, each logarithm with a small relative error."""
        u = z * self.weights[:, None]
        curve = u.resolvent() * (self.weights * self.powers)[:, None]
        logs = Pair(-jnp.log1p(u.abs2 - 2 * u.re) / 2, jnp.arctan2(u.im, 1 - u.re))
        return jax.tree.map(total, (curve, logs))
