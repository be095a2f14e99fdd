"""How exactly a point is known, and so how exactly it can be asked to be feasible and optimal.

Every measure here is a sum of terms such as |∂f/∂xᵢ · xᵢ|, so none depends on the user's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxoutage._minimize.sqp.state import Form, Search

# The search aims this share of its terms inside an inequality, so that the answer is still
# feasible when the user evaluates it with different rounding.
_MARGIN = {"float32": 1e-5, "float64": 1e-8}
_LEAST_MARGIN_ROUNDINGS = 16


class Accuracy(NamedTuple):
    """At the current point, in the user's units."""

    terms: Array  # [1 + m]: the size of each function's terms
    scale: Array  # the tolerance is a share of this
    rounding: Array  # of the optimal value
    grain: Array  # [n]: a scaled move that is lost in the rounding of x


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def resolution() -> float:
    """A change by this share is hardly more than rounding: 2e-12, or 6e-6 in float32."""
    return epsilon() ** 0.75


def magnitudes(x: Array, sizes: Array) -> Array:
    """|x|, but no less than a small share of its size."""
    return jnp.maximum(abs(x), 1e-4 * sizes)


def term_sizes(x: Array, jacobian: Array, sizes: Array, form: Form) -> Array:
    """[1 + m]."""
    terms = (abs(jacobian) * magnitudes(x, sizes)).sum(1)
    return jnp.concatenate([terms[:1], with_partners(terms[1:], form)])


def with_partners(sizes: Array, form: Form) -> Array:
    """The two parts of a complex equality share a size, since one may be rounding alone."""
    is_alone = form.partners == tuple(range(len(sizes)))
    return sizes if is_alone else jnp.maximum(sizes, sizes[np.array(form.partners)])


def accuracy(search: Search, form: Form) -> Accuracy:
    (x, values), sizes = search.current, search.model.sizes
    terms = term_sizes(x, search.jacobian, sizes, form)
    # A constant added to f would loosen a share of |f|, and a shift of x a share of the terms.
    scale = jnp.minimum(abs(values[0]), terms[0])
    priced = (abs(search.step.multipliers) * terms[1:]).sum() * search.model.unit
    rounding = 4 * epsilon() * (abs(values[0]) + terms[0] + priced)
    grain = max(4 * epsilon(), 1e-12) * magnitudes(x, sizes) / sizes
    return Accuracy(terms, scale, rounding, grain)


def margins(search: Search, known: Accuracy, form: Form) -> Array:
    """[m]. They shrink where large multipliers would make them cost more than their share of f."""
    terms = jnp.where(form.is_equality, 0, known.terms[1:])
    priced = (search.step.multipliers * terms).sum() * search.model.unit
    share = _MARGIN[terms.dtype.name] * jnp.where(priced > known.scale, known.scale / priced, 1)
    return jnp.maximum(share, _LEAST_MARGIN_ROUNDINGS * epsilon()) * terms


def violations(constraints: Array, form: Form) -> Array:
    return jnp.where(form.is_equality, abs(constraints), jnp.maximum(-constraints, 0))


def feasibility_rank(values: Array, terms: Array, margins: Array, form: Form) -> Array:
    """0 if the point is safely feasible, 1 if it is barely so, and 2 if it is not."""
    allowed = jnp.where(form.is_equality & (terms[1:] < jnp.inf), resolution() * terms[1:], 0)
    wanted = (margins - _LEAST_MARGIN_ROUNDINGS * epsilon() * terms[1:]) / 4
    is_safe = form.is_equality | (values[1:] >= wanted)
    return jnp.where(violations(values[1:], form) <= allowed, ~is_safe, 2).max(initial=0)
