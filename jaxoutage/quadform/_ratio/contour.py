"""The contour for a `Ratio`'s form Z, and its derivatives. x is inside the support."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage._numerics.smoothness import without_derivative
from jaxoutage.quadform._contour.integrand import Integrand, Shared
from jaxoutage.quadform._contour.path import SADDLE_TOLERANCE, Contour, Logs, Node
from jaxoutage.quadform._contour.rules import Rule
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._ratio.model import Ratio
from jaxoutage.quadform._ratio.saddle import Tilted, find_saddle


def evaluate(rule: Rule, x: Array, ratio: Ratio) -> Logs:
    """The logs of Pr{Z > 0}, of Pr{Z ≤ 0}, and of the ratio's density at x."""
    contour, tilted = _place(rule, x, ratio)
    return contour.logs(rule, lambda node: node.value * _signal(contour.integrand, tilted, node.z))


def with_partials(kind: str, rule: Rule, x: Array, ratio: Ratio) -> tuple[Array, Array, Ratio]:
    """The log of Z's tail `kind`, with its derivatives."""
    fixed = lax.stop_gradient((x, ratio))
    contour, tilted = _place(rule, *fixed)
    sums = contour.total(lambda node: _slopes(contour.integrand, tilted, node), rule)
    value, factor = contour.value_and_factor(kind, sums[0].real)
    by_x = sums[0].imag * factor * tilted.side / fixed[0]
    factor = fixed[0] / sums[0].imag if kind == "near" else factor * tilted.side
    return _assembled(value, by_x, factor, sums, tilted, x, ratio)


def chernoff(x: Array, ratio: Ratio) -> tuple[Array, Array, Ratio]:
    """The least log E e^(c Z) over c > 0, with its derivatives: those of the integrand at c."""
    fixed = lax.stop_gradient((x, ratio))
    tolerance = float(64 * jnp.finfo(x.dtype).eps)
    tilted = Tilted.of(*fixed, *find_saddle(*fixed, with_pole=False, tolerance=tolerance))
    zero, one = jnp.zeros_like(x)[None], jnp.ones_like(x)[None]
    node = Node(z=Pair(zero, zero), s=Pair(one, zero), value=Pair(zero, one))
    sums = jax.tree.map(lambda y: y[..., 0, :], _slopes(_integrand(tilted), tilted, node))
    value = jnp.minimum(tilted.exponent, 0)
    return _assembled(value, sums[0].imag / fixed[0], one[0], sums, tilted, x, ratio)


@partial(jax.jit, static_argnums=0)
def _place(rule: Rule, x: Array, ratio: Ratio) -> tuple[Contour, Tilted]:
    found = find_saddle(x, ratio, with_pole=True, tolerance=SADDLE_TOLERANCE)
    tilted = Tilted.of(x, ratio, *found)
    balance, integrand = tilted.balance(pole=1)[0], _integrand(tilted)
    assert integrand.shared is not None
    # Where the search stopped short, take the constant term that c is exact for.
    exact = (
        tilted.side - total(tilted.rest.weights) - total(tilted.weights + integrand.shared.loads)
    )
    integrand = integrand._replace(drift=jnp.where(balance.is_resolved, integrand.drift, exact))
    width = lax.rsqrt(balance.curvature)
    contour = Contour(
        jax.tree.map(lambda field: field * width, integrand),
        width=tilted.side * width,
        upper=tilted.side > 0,
        exponent=jnp.minimum(tilted.exponent, jnp.where(balance.is_resolved, jnp.inf, 0)),
        log_tilt=-jnp.log(x),
    )
    return contour.bent(rule), tilted


def _integrand(tilted: Tilted) -> Integrand:
    """In units of c. Its terms are those of Q but the constant, then those of X but the first."""
    signs, powers = _signs(tilted), tilted.mean.abs2
    loads = signs * tilted.loads
    return Integrand(
        jnp.concatenate([tilted.rest.weights[1:], tilted.weights[1:]]),
        jnp.concatenate([tilted.rest.powers[1:], powers[1:]]),
        drift=total(tilted.rest.powers) + total(signs * powers),
        shared=Shared(tilted.weights, loads * tilted.loads, tilted.mean * loads),
    )


def _signal(integrand: Integrand, tilted: Tilted, z: Pair) -> Pair:
    """E |X₀|² under the tilt s."""
    assert integrand.shared is not None
    shared, load = integrand.shared.at(z), tilted.loads[0]
    real, imag = shared.mean(z)
    real, imag = real * load + tilted.mean.re[0], imag * load + tilted.mean.im[0]
    return real * real + imag * imag + shared.variance * load**2


def _slopes(integrand: Integrand, tilted: Tilted, node: Node) -> tuple[Array, ...]:
    """The terms of the tail's sum and of its derivatives' sums, packed in pairs.

    With J = diag(−1, 1, …, 1) and moments under the tilt s, the derivative of log E e^(s Z) is
    2 s J E X in the mean of X, and s J + s² J E[X Xᴴ] J in its covariance.
    """
    assert integrand.shared is not None
    z, value, shared = node.z, stored(node.value), integrand.shared.at(node.z)
    scaled, variance = value * node.s * tilted.side, shared.variance
    real, imag = shared.mean(z)
    q = (z * integrand.shared.weights[:, None]).resolvent()
    loads = tilted.loads[:, None]
    real = stored(q * (real * loads + tilted.mean.re[:, None]))
    imag = stored(q * (imag * loads + tilted.mean.im[:, None]))
    spread = q * loads
    left_re, left_im, left = ((part * scaled)[:, None] for part in (real, imag, spread * variance))
    # The numerator's own variance would cancel against its −1, so the two are summed as one.
    is_first = _signs(tilted)[:, None] < 0
    by_spread = jnp.where(is_first[:, None] & is_first, 0, left.im_times(spread))
    second = Pair(
        left_re.im_times(real) + left_im.im_times(imag) + by_spread,
        left_im.im_times(real) - left_re.im_times(imag),
    )
    own = (z * shared.added * -1 + tilted.r[0]) * variance
    direct = jnp.where(is_first, -value.im_times(own), value.im_times(q) * tilted.r[:, None])
    signal = real[0] * real[0] + imag[0] * imag[0] + variance * tilted.loads[0] ** 2

    weights = jnp.pad(integrand.weights[: len(tilted.rest_r) - 1], ((1, 0), (0, 0)))
    rest_q = (z * weights[:, None]).resolvent()
    return (
        Pair(value.im_over(node.s), value.im_times(signal)).packed(),
        Pair(value.im_times(real), value.im_times(imag)).packed(),
        second.packed(),
        direct,
        Pair(value.im_times(rest_q), scaled.im_times(rest_q * rest_q)).packed(),
    )


def _assembled(
    value: Array,
    by_x: Array,
    factor: Array,
    sums: tuple[Array, ...],
    tilted: Tilted,
    x: Array,
    ratio: Ratio,
) -> tuple[Array, Array, Ratio]:
    """The derivatives from the sums of `_slopes`. Their own derivatives are NaN."""
    _, first, second, direct, rest = sums
    anything = x + sum(ratio.means)
    by_x, factor = (without_derivative(y, anything, jnp.ones_like(x, bool)) for y in (by_x, factor))
    gains, size = _signs(tilted) * tilted.gains, tilted.gains[0] ** 2 * lax.stop_gradient(x)
    diagonal = np.eye(len(gains), dtype=bool)[..., None]
    by_cov = (second.conj() + jnp.where(diagonal, direct, 0)) * factor * gains * gains[:, None]
    by_power = rest.real * factor * tilted.rest_r * size
    by_weight = by_power + rest.imag * factor * tilted.rest.powers * size
    unused = jnp.zeros_like(direct)
    by_mean = first.conj() * (2 * factor) * gains
    partials = (
        by_x,
        Ratio(by_mean, by_cov, unused, unused, Form(by_weight, by_power)),
    )
    # Where the value itself underflows, an infinite slope of its log must not make that NaN.
    lost = value < math.log(jnp.finfo(x.dtype).tiny)
    by_x, by_ratio = jax.tree.map(lambda y: jnp.where(lost & ~jnp.isfinite(y), 0, y), partials)
    return stored((value, by_x, by_ratio))


def _signs(tilted: Tilted) -> np.ndarray:
    """J, [n, 1]."""
    return np.where(np.arange(len(tilted.r)) == 0, -1, 1).astype(tilted.r.dtype)[:, None]
