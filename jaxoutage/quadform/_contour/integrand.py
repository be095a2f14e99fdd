"""The integrand E e^(s (Q − x)) at s = c + σ z, divided by its value at the saddle point c.

Weighting a form's distribution by e^(c Q) is called tilting it, and gives another form. The
integrand is that form's moment generating function. Measured in the saddle's width σ, all of its
parts are of order 1, whatever the user's units and however far out the tail lies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import UNROLL_LIMIT, stored, total
from jaxoutage._numerics.pairs import Pair, unit_circle

# A product of more factors than this may overflow, and gathers too many roundings.
_MOST_FACTORS = {"float32": 128, "float64": 2048}


class CommonFactor(NamedTuple):
    """A variable z₀ ~ CN(0, 1) that several terms share. It adds A |z₀|² + 2 Re(B z₀*) to Q.

    Term j is ± |m + ℓ z₀ + √w zⱼ|². Term 0 has no weight, and terms 1, 2, … have the first weights
    of the `Integrand`. Each field is [terms, lanes], and carries the term's sign.
    """

    squares: Array  # ℓ²
    cross: Pair  # ℓ m


class FactorAtNode(NamedTuple):
    """The moments of z₀ under a node's tilt. That tilt is complex, so they are too."""

    variance: Pair  # 1 / (1 − z A)
    real: Pair  # E Re z₀
    imag: Pair  # E Im z₀


class Integrand(NamedTuple):
    """exp(z (drift + z Σ w b q)) Π q, with q = 1 / (1 − w z), times the common factor's share.

    Every field is proportional to σ.
    """

    weights: Array  # w, [n, lanes]
    powers: Array  # b
    drift: Array  # Σ b − x
    factor: CommonFactor | None = None

    def at(self, z: Pair, weight: Pair) -> tuple[Pair, Any]:
        """Its value times a node's weight, and the `FactorAtNode` if there is a common factor."""
        product, exponent, factor = self._parts(z, weight)
        return product * unit_circle(exponent.im) * jnp.exp(exponent.re), factor

    def size_at(self, z: Pair, weight: Pair) -> Array:
        """The squared modulus of that value."""
        product, exponent, _ = self._parts(z, weight)
        return product.abs2 * jnp.exp(2 * exponent.re)

    def _parts(self, z: Pair, weight: Pair) -> tuple[Pair, Pair, FactorAtNode | None]:
        """The value is product · e^exponent."""
        zero = Pair(*(jnp.zeros_like(self.drift * z.re),) * 2)
        product, curve, logs, factor = zero + weight, zero, zero, None

        def include(carry: tuple[Pair, Pair], term: Any) -> tuple[tuple[Pair, Pair], None]:
            q = (z * term[0]).resolvent()
            return (carry[0] * q, carry[1] + q * (term[0] * term[1])), None

        is_long = len(self.weights) > _MOST_FACTORS[z.re.dtype.name]
        if is_long:
            curve, logs = self._many_terms(z)
        elif len(self.weights):
            # Empty terms fill the last turn of the loop, which would otherwise be compiled apart.
            turns = -(-len(self.weights) // UNROLL_LIMIT)
            unroll = -(-len(self.weights) // turns)
            terms, empty = self[:2], turns * unroll - len(self.weights)
            terms = (
                jax.tree.map(lambda x: jnp.pad(x, ((0, empty), (0, 0))), terms) if empty else terms
            )
            (product, curve), _ = lax.scan(include, (product, curve), terms, unroll=unroll)
        if self.factor is not None:
            factor, of_factor = self._common_factor(self.factor, z)
            product, curve = product * factor.variance, curve + of_factor
        exponent = (curve * z + self.drift) * z
        return product, exponent + logs if is_long else exponent, factor

    def _common_factor(self, factor: CommonFactor, z: Pair) -> tuple[FactorAtNode, Pair]:
        """The moments of z₀, and |B|² / (1 − z A), once each zⱼ has been integrated out."""
        parts = jnp.stack([factor.squares, factor.cross.re, factor.cross.im], 1)[:, :, None]
        sums, count = Pair(parts[0], jnp.zeros_like(parts[0])), len(parts) - 1  # A, Re B and Im B
        if count:
            q = stored((z * self.weights[:count, None]).resolvent())
            sums = stored(sums + (q[:, None] * parts[1:]).total())
        a, real, imag = sums[0], sums[1], sums[2]
        variance = (z * a).resolvent()
        moments = FactorAtNode(variance, real * (z * variance), imag * (z * variance))
        return moments, (real * real + imag * imag) * variance

    def _many_terms(self, z: Pair) -> tuple[Pair, Pair]:
        """Σ w b q and Σ log q. Each logarithm has a small relative error."""
        u = z * self.weights[:, None]
        curve = u.resolvent() * (self.weights * self.powers)[:, None]
        logs = Pair(-jnp.log1p(u.abs2 - 2 * u.re) / 2, jnp.arctan2(u.im, 1 - u.re))
        return jax.tree.map(total, (curve, logs))
