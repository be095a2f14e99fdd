"""The residue series as it stands when it is cut short, and how many terms are enough."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import largest, total
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._series import residues
from jaxoutage.quadform._support import Support


def truncated_sum(x: Array, form: Form, terms: int) -> tuple[Array, Array]:
    """The series for Pr{Q > x}, converged or not, and an estimate of its absolute error."""
    inside, safe_x, safe_form, outside = Support.of(x, form)
    value, error, log_scale = residues.residue_sum(safe_x, safe_form, terms, density=False)
    # The value and its scale are joined as logarithms, since either alone may leave the floats.
    size = lax.stop_gradient(jnp.where(value == 0, 1, abs(value)))
    value = value / size * jnp.exp(log_scale + jnp.log(size))
    error = lax.stop_gradient(jnp.exp(log_scale + jnp.log(error)))
    return jnp.where(inside, value, jnp.exp(outside.sf)), jnp.where(inside, error, 0)


def terms_needed(x: Array, form: Form, rtol: Array, most: int) -> Array:
    """The fewest terms with an estimated relative error of at most `rtol`, found by bisection."""
    inside, x, form, _ = Support.of(*lax.stop_gradient((x, form)))

    def error(terms: Array) -> Array:
        return residues.many_pole_sum(x, form, terms, most, density=False).log_of("sf")[1]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        too_few, enough = bracket
        middle = jnp.minimum(jnp.ceil((too_few + enough) / 2), most)
        passes = error(middle) <= rtol
        return jnp.where(passes, too_few, middle), jnp.where(passes, middle, enough)

    bracket = (jnp.zeros_like(x), jnp.full_like(x, most + 1))
    _, enough = lax.fori_loop(0, most.bit_length() + 1, halve, bracket)
    return jnp.where(inside, jnp.where(enough > most, jnp.inf, enough), 1)


def error_bound(x: Array, form: Form) -> Array:
    """2^κ exp(Σ b / w − x / 2w) for κ equal weights w, and NaN for unequal ones."""
    weight = largest(form.random_where(~form.is_constant).weights)
    order = total((form.weights > 0).astype(x.dtype))
    exponent = (total(form.powers) - form.constant - (x - form.constant) / 2) / weight
    value = jnp.where(form.is_constant, 0, jnp.exp(exponent + order * jnp.log(2)))
    return jnp.where(residues.has_one_pole(form), value, jnp.nan)
