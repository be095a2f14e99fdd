"""A quadratic form in independent Gaussian variables, in batch-last layout."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxoutage._numerics.lanes import largest, total


class Form(NamedTuple):
    """Q = Σ sign(w) |√|w| z + m|², with independent z ~ CN(0, 1). The fields are [n, *lanes].

    The partial derivatives of a function of Q are held in the same type.
    """

    weights: Array  # w
    powers: Array  # the mean powers b = sign(w) |m|². Where w = 0, b is a constant of either sign

    @property
    def constant(self) -> Array:
        """The sum of the terms with no randomness. The support of a positive form starts here."""
        return total(jnp.where(self.weights == 0, self.powers, 0))

    @property
    def random_part(self) -> "Form":
        """Q less its constant terms."""
        return Form(self.weights, jnp.where(self.weights == 0, 0, self.powers))

    @property
    def is_constant(self) -> Array:
        return largest(abs(self.weights)) == 0

    @property
    def mean(self) -> Array:
        return total(self.weights + self.powers)

    @property
    def variance(self) -> Array:
        return total(self.weights * (self.weights + 2 * self.powers))

    def times(self, factor: Array) -> "Form":
        return Form(self.weights * factor, self.powers * factor)

    def random_where(self, keep: Array) -> "Form":
        """This form in the lanes `keep`, and in the others one on which no method can fail.

        A result that a `where` drops still passes its NaN to the gradient, so it must be finite.
        """
        return Form(jnp.where(keep, self.weights, 1), jnp.where(keep, self.powers, 0))

    def dot(self, other: "Form") -> Array:
        """Partial derivatives times tangents, summed over the terms."""
        return total(self.weights * other.weights + self.powers * other.powers)


class Logs(NamedTuple):
    """The logarithms of Pr{Q > x}, of Pr{Q ≤ x}, and of the density at x."""

    sf: Array
    cdf: Array
    pdf: Array
