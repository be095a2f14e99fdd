"""E ln(1 + X) and E X of a `Quotient` X = N / D, as integrals of Laplace transforms.

    E ln(1 + X) = ∫ (E e^(−s D) − E e^(−s (N + D))) ds / s    (Hamdi's lemma),
    E X = ∫ E N e^(−s D) ds,    both over s > 0.

The trapezoid rule in log s converges geometrically, and goes on until what is left is rounding. The
tilted moments and the derivatives are those of `tails`, at the tilt −s.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, concatenate, inner, repeat, select, stored
from jaxoutage._numerics.smoothness import with_given_partials
from jaxoutage.quadform._contour.blocks import in_blocks
from jaxoutage.quadform._general import spectrum as sp
from jaxoutage.quadform._general.spectrum import Moments, Quadratic, Quotient, Spectrum

# The nodes are at log s = t − e^(−t) − 2, for even steps of t. That thins them out towards s = 0.
_FIRST, _STEP, _GROUP = -3.3, 0.36, 16


def mean_log1p(ratio: Quotient) -> Array:
    """E ln(1 + X), [lanes], with exact first derivatives."""
    return with_given_partials(partial(_evaluate, _rate), ratio)[0]


def mean_quotient(ratio: Quotient) -> Array:
    """E X, [lanes], with exact first derivatives. It is infinite if the integral diverges."""
    return with_given_partials(partial(_evaluate, _mean), ratio)[0]


class _Transform(NamedTuple):
    """E e^(−s (Q + noise)) = exp(−s (floor + Σ b q)) Π q, with q = 1 / (1 + s w)."""

    form: Spectrum
    nearest: Array  # the y at which Q is least
    offsets: Array  # v / w
    powers: Array  # b = |v|² / w
    floor: Array  # the least value of Q + noise

    @classmethod
    def of(cls, given: Quadratic, noise: Array) -> "_Transform":
        form = Spectrum.of(given)
        is_random = form.weights > jnp.finfo(noise.dtype).tiny ** 0.75
        nearest = form.stationary(is_random)
        offsets = form.pulls * jnp.where(is_random, 1 / form.weights, 0)
        powers = (offsets * form.pulls.conj()).real
        return cls(form, nearest, offsets, powers, form.value(nearest)[0] + noise)

    def at(self, s: Array) -> tuple[Array, Array]:
        """Its value [nodes, lanes], and q [n, nodes, lanes]."""
        q = 1 / (1 + s * self.form.weights[:, None])
        exponent = s * (self.floor + (q * self.powers[:, None]).sum(0))
        return stored(jnp.exp(-exponent) * q.prod(0)), q


def _evaluate(function: Callable[..., Any], moving: Any, ratio: Quotient) -> Any:
    return _in_blocks(function, moving is not None, ratio)


@partial(jax.jit, static_argnums=(0, 1))
def _in_blocks(function: Callable[..., Any], slopes: bool, ratio: Quotient) -> Any:
    def in_own_units(ratio: Quotient) -> Any:
        above, below = ratio.means
        is_random, scale = below > 0, sp.inverse_or_one(above + below)
        weights = ratio.signal * scale, ratio.interference * scale
        scaled = Quotient(
            ratio.mean, ratio.cov, *weights, jnp.where(is_random, ratio.noise * scale, 1)
        )
        value, by = function(scaled)
        value = jnp.where(is_random, value, jnp.where(above > 0, jnp.inf, 0))
        if not slopes:
            return (value,), None
        by = Quotient(by.mean, by.cov, by.signal * scale, by.interference * scale, by.noise * scale)
        return (value,), (sp.where_lanes(is_random & (value < jnp.inf), by),)

    return in_blocks(in_own_units, _GROUP * len(ratio.mean) ** 2)(ratio)


def _rate(ratio: Quotient) -> tuple[Array, Quotient]:
    """The two transforms run side by side: that of D in the first half of the lanes."""
    mean, cov, signal, interference, noise = ratio
    lanes, eps = len(noise), jnp.finfo(noise.dtype).eps
    forms = [Quadratic(mean, cov, weights) for weights in (interference, interference + signal)]
    transform = _Transform.of(concatenate(forms), repeat(noise, 2))

    def visit(s: Array, step: Array, _: Any) -> tuple[Any, Array]:
        value, q = transform.at(s)
        once = value * (step * s)

        def moments(weight: Array, a: Array) -> Moments:
            each = Moments(weight, weight * q, weight * a, (weight * a)[:, None] * a)
            return jax.tree.map(lambda y: y.sum(-2), each)

        # z has the mean −s q v. For the second sums it is counted from `nearest`, as q v / w,
        # since their weights grow with s and would magnify the cancellation.
        difference = (step * (value[:, :lanes] - value[:, lanes:])).sum(0)
        sums = repeat(difference, 2), moments(once, -s * q), moments(once * s, q)
        return sums, repeat(value[-1, :lanes] < eps, 2)

    (rate, once, twice), is_done = _integrate(visit, transform.floor)
    form, matrix = transform.form, transform.form.matrix
    mean, second = once.of_y(form.mean, form.factor, form.pulls)
    pushed = twice.of_y(
        matrix * transform.nearest, sp.times(matrix, form.factor), transform.offsets
    )
    # These are the derivatives of E ln D and of E ln(N + D).
    by = *form.partials(matrix * mean, sp.square(matrix) * once.one - pushed[1], second), once.one
    below, both = (jax.tree.map(lambda y, at=at: y[..., at : at + lanes], by) for at in (0, lanes))
    by_mean, by_cov, by_interference, by_noise = jax.tree.map(jnp.subtract, both, below)
    # A tiny rate is lost in the difference. It lies between E N / D and E N / (N + D), which are
    # then nearly equal.
    most, least = (signal * below[2]).sum(0), (signal * both[2]).sum(0)
    rate = jnp.where(most - least < eps ** (1 / 3) * least, (most + least) / 2, rate[:lanes])
    rate = jnp.where(is_done[:lanes], jnp.maximum(rate, 0), jnp.nan)
    return rate, Quotient(by_mean, by_cov, both[2], by_interference, by_noise)


def _mean(ratio: Quotient) -> tuple[Array, Quotient]:
    """With A and B the two diagonal matrices of weights, and Σ the tilted covariance,

    E N = tr(A Σ) + μᴴ A μ under the tilt, where μ = G mean, Σ = G cov and G = I − s Σ B.
    """
    transform = _Transform.of(Quadratic(ratio.mean, ratio.cov, ratio.interference), ratio.noise)
    form, (a, b) = transform.form, (x[:, None] for x in (ratio.signal, ratio.interference))
    factor, identity = form.factor[:, :, None], np.eye(len(a), dtype=a.dtype)[..., None, None]

    def visit(s: Array, step: Array, sums: Any) -> tuple[Any, Array]:
        value, q = transform.at(s)
        mu = jax.vmap(form.point, 1, 1)(-s * q * form.pulls[:, None])
        sigma = sp.product(factor * q, sp.adjoint(factor))
        powers, back = sp.diagonal(sigma) + abs2(mu), identity - s * b[:, None] * sigma  # Gᴴ
        signal, heard, pulled = (a * powers).sum(0), b * mu, inner(back, (a * mu)[None], 1)
        of_transform = s * (b[:, None] * sigma * b + sp.outer(heard, heard)) - identity * b
        by_cov = sp.product(back * a, sp.adjoint(back)) + s * signal * of_transform
        by_cov -= s * (sp.outer(heard, pulled) + sp.outer(pulled, heard))
        by_b = 2 * (inner(sigma, (a * mu)[None], 1).conj() * mu).real + (abs2(sigma) * a).sum(1)
        by_mean = 2 * (pulled - s * signal * heard).conj()
        by = Quotient(by_mean, by_cov.conj(), powers, -s * (by_b + signal * powers), -s * signal)
        weight = value * s * step
        terms = jax.tree.map(lambda y: jnp.where(weight > 0, y * weight, 0).sum(-2), (signal, by))
        whole = terms[0] if sums is None else terms[0] + sums[0]
        is_small = (weight * signal)[-1] <= jnp.finfo(s.dtype).eps * whole
        return terms, is_small & (value[-1] < jnp.finfo(s.dtype).eps)

    (mean, by), is_done = _integrate(visit, transform.floor)
    return jnp.where(is_done, mean, jnp.inf), by


def _integrate(visit: Callable[..., Any], like: Array) -> tuple[Any, Array]:
    """The sum of `visit(s, step in log s, sums so far)` over groups of nodes, [nodes, 1].

    `visit` also says in which lanes nothing is left to add. Those are returned with the sums, and
    are all of them unless s has grown beyond the floats.
    """
    last = 0.45 * np.log(float(jnp.finfo(like.dtype).max))
    first = (_FIRST + _STEP * np.arange(_GROUP)[:, None]).astype(like.dtype)

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        t, sums, is_done = state
        terms, ends = visit(jnp.exp(t - jnp.exp(-t) - 2), _STEP * (1 + jnp.exp(-t)), sums)
        sums = select(is_done, sums, jax.tree.map(jnp.add, sums, terms))
        return t + _STEP * _GROUP, sums, is_done | ends

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda t: visit(t, t, None)[0], first))
    begun = first, zeros, jnp.zeros_like(like, bool)
    return lax.while_loop(lambda now: (now[0][-1, 0] < last) & ~now[2].all(), add, begun)[1:]
