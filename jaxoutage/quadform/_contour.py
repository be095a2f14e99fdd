"""Tails and density by the trapezoid rule on a hyperbola around all the poles.

The contour crosses the real axis at the saddle point c, where the integrand is largest and does
not oscillate, so the result has a small relative error however far out the tail is.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import UNROLL_LIMIT, map_blocks, total
from jaxoutage.quadform._form import Form, Scaled
from jaxoutage.quadform._saddle import find_saddle

# Lanes in one block: the integrand at every node then stays in a CPU's cache.
WIDTH = 1032
# Nodes in one kernel. Handing a kernel to a second thread takes as long as a thousand lanes do.
_GROUP = 6
_SADDLE_TOLERANCE = 0.02


class Rule(NamedTuple):
    """Nodes t = (k + ½) reach / nodes on z = spread (sin α (cosh t − 1) + i cos α sinh t).

    z is the offset from the saddle, in units of the saddle's width σ.
    """

    nodes: int
    reach: float
    angle: float  # α
    spread: float

    def points(self) -> Array:
        """[groups, 4, group, 1]: z and the weight h z′ / π, as real and imaginary parts."""
        step = self.reach / self.nodes
        t = (np.arange(self.nodes) + 0.5) * step
        sin, cos = math.sin(self.angle), math.cos(self.angle)
        slope = np.array([sin * np.sinh(t), cos * np.cosh(t)]) * step / np.pi
        parts = self.spread * np.stack([sin * (np.cosh(t) - 1), cos * np.sinh(t), *slope])
        return jnp.asarray(parts.reshape(4, -1, _GROUP, 1).swapaxes(0, 1), float)


# Each rule's shape minimises its worst error over random forms of every kind.
SEARCH_RULE = Rule(12, 3.13, 0.41, 3.23)  # 3e-5: enough to compare candidates
_SINGLE_RULE = Rule(24, 3.82, 0.425, 3.72)  # 4e-7
_DOUBLE_RULE = Rule(48, 4.53, 0.408, 3.43)  # 1e-11


def exact_rule() -> Rule:
    """The rule that reaches the working precision."""
    return _DOUBLE_RULE if jnp.result_type(float) == jnp.float64 else _SINGLE_RULE


class Logs(NamedTuple):
    """The logarithms of Pr{Q > x}, Pr{Q ≤ x} and the density at x."""

    sf: Array
    cdf: Array
    pdf: Array


class _Contour(NamedTuple):
    """The integrand at s = c + σ z."""

    weights: Array  # w r σ
    curves: Array  # b r² σ · w r σ
    drift: Array  # (Σ b r² − x) σ
    pole: Array  # c / σ
    r: Array
    powers: Array  # b r² σ
    width: Array  # σ
    exponent: Array  # C(c) − c x


def evaluate(x: Array, form: Form, rule: Rule) -> Logs:
    """All three logarithms, for finite x above the floor of a form that is not constant."""
    contour = _place(x, form)
    return _logs(contour, *_integrals(contour, rule))


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def log_value(x: Array, form: Form, kind: str, rule: Rule) -> Array:
    """One field of `evaluate`, with derivatives summed on the same nodes."""
    return map_blocks(lambda x, form: getattr(evaluate(x, form, rule), kind), x, form, width=WIDTH)


@log_value.defjvp
def log_value_jvp(kind: str, rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, by_x, by_form = map_blocks(partial(with_partials, kind, rule), *primals, width=WIDTH)
    dx, dform = tangents
    return value, by_x * dx + total(by_form.weights * dform.weights + by_form.powers * dform.powers)


def with_partials(kind: str, rule: Rule, x: Array, form: Form) -> tuple[Array, Array, Form]:
    """One logarithm with its derivatives in x and in each weight and mean power.

    Under the integral, ∂/∂x is a factor −s, ∂/∂b is s r(s), and ∂/∂w is s r(s) + b s² r(s)².
    """
    contour = _place(x, form)
    points = rule.points()

    def visit(sums: tuple[Array, ...], node: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (z_re, z_im, _, _), g = node
        g_re, g_im, s_re = g.real, g.imag, contour.pole + z_re
        if kind == "pdf":
            plain = g_im
            g_re, g_im = _times(g_re, g_im, s_re, z_im)
        else:
            plain = (g_im * s_re - g_re * z_im) / (s_re**2 + z_im**2)
        q = _resolvent(contour.weights[:, None], z_re, z_im)
        once = _times(g_re, g_im, *q)
        twice = _times(*_times(*once, *q), s_re, z_im)
        # Pairs of sums travel as one complex array, since an XLA kernel has a single output.
        return (sums[0] + lax.complex(plain, g_im), sums[1] + lax.complex(once[1], twice[1])), None

    values = lax.map(lambda group: lax.complex(*_integrand(contour, group)), points)
    shape = values.shape[1:]
    zeros = tuple(jnp.zeros(size, complex) for size in (shape, (len(contour.r), *shape)))
    whole, each = (total(sums, -2) for sums in lax.scan(visit, zeros, (points, values))[0])
    value = getattr(_logs(contour, whole.real, whole.real), kind)
    factor = contour.width / whole.real
    if kind != "pdf":
        # The larger tail moves by as much as the smaller, the other way.
        smaller = contour.exponent + jnp.log(abs(whole.real))
        is_smaller = (contour.pole > 0) == (kind == "sf")
        factor *= jnp.where(is_smaller, 1, -jnp.exp(jnp.where(is_smaller, 0, smaller - value)))
    by_power = factor * contour.r * each.real
    by_weight = by_power + factor * contour.powers * each.imag
    return value, -factor * whole.imag, Form(by_weight, by_power)


def _place(x: Array, form: Form) -> _Contour:
    """The contour for x. The integral does not depend on c or σ, so they take no gradient."""
    scaled = Scaled.of(x, form)
    tilt = find_saddle(scaled, with_pole=True, tolerance=_SADDLE_TOLERANCE)
    terms, from_pole = scaled.tilted(tilt), tilt.unit / tilt.c
    width = lax.stop_gradient(lax.rsqrt(terms.curvature + from_pole**2))
    # So far out that rounding x moves the saddle by its own width, take the x that c is exact for.
    miss = lax.stop_gradient((terms.slope - from_pole) * width)
    drift = terms.drift * width
    exact = lax.stop_gradient((from_pole - total(terms.weights)) * width)
    drift = jnp.where(abs(miss) > 1, exact + (drift - lax.stop_gradient(drift)), drift)
    weights, powers = terms.weights * width, terms.powers * width
    return lax.optimization_barrier(
        _Contour(
            weights=weights,
            curves=weights * powers,
            drift=drift,
            pole=1 / (from_pole * width),
            r=terms.r,
            powers=powers,
            width=width * tilt.unit / scaled.scale,
            exponent=scaled.exponent(tilt),
        )
    )


def _integrals(contour: _Contour, rule: Rule) -> tuple[Array, Array]:
    """The sums for the tail and for the density."""

    def visit(sums: Array, points: Array) -> tuple[Array, None]:
        g_re, g_im = _integrand(contour, points)
        s_re, s_im = contour.pole + points[0], points[1]
        return sums + lax.complex((g_im * s_re - g_re * s_im) / (s_re**2 + s_im**2), g_im), None

    zeros = jnp.zeros((_GROUP, len(contour.drift)), complex)
    sums = total(lax.scan(visit, zeros, rule.points())[0])
    return sums.real, sums.imag


def _logs(contour: _Contour, tail: Array, density: Array) -> Logs:
    smaller = contour.exponent + jnp.log(abs(tail))
    larger = jnp.log1p(-jnp.exp(smaller))
    upper = contour.pole > 0
    return Logs(
        sf=jnp.where(upper, smaller, larger),
        cdf=jnp.where(upper, larger, smaller),
        pdf=contour.exponent + jnp.log(density) + jnp.log(contour.width),
    )


def _integrand(contour: _Contour, point: Array) -> tuple[Array, Array]:
    """exp(z (drift + z Σ curve·q)) Πq z′ with q = 1 / (1 − weight·z), in real arithmetic."""
    z_re, z_im, slope_re, slope_im = point

    def include(carry: tuple[Array, ...], term: tuple[Array, Array]) -> tuple[tuple, None]:
        weight, curve = term
        q_re, q_im = _resolvent(weight, z_re, z_im)
        product = _times(carry[0], carry[1], q_re, q_im)
        return (*product, carry[2] + curve * q_re, carry[3] + curve * q_im), None

    zero = jnp.zeros_like(contour.drift * z_re)
    (*product, sum_re, sum_im), _ = lax.scan(
        include,
        (zero + slope_re, zero + slope_im, zero, zero),
        (contour.weights, contour.curves),
        unroll=UNROLL_LIMIT,
    )
    inner_re, inner_im = _times(sum_re, sum_im, z_re, z_im)
    log_size, phase = _times(inner_re + contour.drift, inner_im, z_re, z_im)
    g_re, g_im = _times(product[0], product[1], *_cos_sin(phase))
    size = jnp.exp(log_size)
    return size * g_re, size * g_im


def _resolvent(weight: Array, z_re: Array, z_im: Array) -> tuple[Array, Array]:
    real, imag = 1 - weight * z_re, weight * z_im
    scale = 1 / (real**2 + imag**2)
    return real * scale, imag * scale


def _times(a_re: Array, a_im: Array, b_re: Array, b_im: Array) -> tuple[Array, Array]:
    return a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re


def _cos_sin(angle: Array) -> tuple[Array, Array]:
    """cos and sin to a few ulps of the angle. XLA's own make the whole rule 2 to 4 times slower."""
    quarter = (angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))) / 4
    square = quarter**2
    cos = sin = jnp.zeros_like(square)
    for k in reversed(range(9)):
        cos = cos * square + (-1) ** k / math.factorial(2 * k)
        sin = sin * square + (-1) ** k / math.factorial(2 * k + 1)
    sin *= quarter
    for _ in range(2):
        cos, sin = _times(cos, sin, cos, sin)
    return cos, sin
