"""The contour integral for the form Z of a ratio, and its derivatives.

Thresholds are `Decomposed.relative(x)`, inside the support. Derivatives in the threshold are taken
in log x, and those in the amplitudes are in the basis and units of the `Factors`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage.quadform._contour.integrand import Integrand, Shared
from jaxoutage.quadform._contour.path import SADDLE_TOLERANCE, Contour, Logs, Node
from jaxoutage.quadform._contour.rules import Rule
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._ratio.factors import Factors
from jaxoutage.quadform._ratio.model import Ratio, is_first
from jaxoutage.quadform._ratio.saddle import TiltedRatio, find_saddle


def evaluate(rule: Rule, relative: Array, factors: Factors) -> tuple[Logs, Array]:
    """The logs of the ratio's two tails and of the density of log R, and that last log's slope.

    With S = |X₀|² / x and moments under the tilt s, a derivative in log x multiplies the integrand
    by s E S, and a second one by s² E S² − s E S.
    """
    contour, tilted = _place(rule, relative, factors)
    shared = contour.integrand.shared
    assert shared is not None

    def visit(node: Node) -> tuple[Array, Array]:
        at_node, loading = shared.at(node.z), tilted.spread[0]
        real, imag = at_node.mean(node.z)
        real, imag = real * loading + tilted.moved.re[0], imag * loading + tilted.moved.im[0]
        steady, fading = real * real + imag * imag, at_node.variance * loading**2
        square = steady * steady + (steady * 4 + fading * 2) * fading
        value = node.value
        terms = Pair(value.im_over(node.s), value.im_times(steady + fading))
        return terms.packed(), (value * node.s).im_times(square)

    sums, second = contour.total(visit, rule)
    return contour.logs(sums), tilted.side * second / sums.imag - 1


def with_partials(
    kind: str, rule: Rule, relative: Array, factors: Factors
) -> tuple[Array, Array, Ratio]:
    """The log of `kind`, as `Contour.value_and_factor` names them, and its partial derivatives.

    The kind "pdf" is the density of Z at 0, up to a factor that takes no derivative.
    """
    contour, tilted = _place(rule, relative, factors)

    def visit(node: Node) -> tuple[Array, ...]:
        node = node._replace(value=node.value * node.s) if kind == "pdf" else node
        return _slopes(contour.integrand, contour.width, tilted, node)

    sums = contour.total(visit, rule)
    value, factor = contour.value_and_factor(kind, sums[0].real)
    by_x, partials = _assembled(sums, tilted, pole=1)
    scale = 1 / by_x if kind == "near" else factor * tilted.side
    return value, by_x * factor * tilted.side, _scaled(partials, scale)


def chernoff(relative: Array, factors: Factors) -> tuple[Array, Array, Ratio]:
    """The least log E e^(c Z) over c > 0. Its partial derivatives are those at a fixed c."""
    tolerance = float(64 * jnp.finfo(relative.dtype).eps)
    saddle = find_saddle(relative, factors, with_pole=False, tolerance=tolerance)
    tilted = TiltedRatio.of(relative, factors, *saddle)
    zero, one = jnp.zeros_like(relative)[None], jnp.ones_like(relative)[None]
    node = Node(z=Pair(zero, zero), s=Pair(one, zero), value=Pair(zero, one))
    sums = jax.tree.map(lambda y: y[..., 0, :], _slopes(_integrand(tilted), one[0], tilted, node))
    by_x, partials = _assembled(sums, tilted, pole=0)
    return jnp.minimum(tilted.exponent, 0), by_x, _scaled(partials, one[0])


@partial(jax.jit, static_argnums=0)
def _place(rule: Rule, relative: Array, factors: Factors) -> tuple[Contour, TiltedRatio]:
    """The contour through the saddle, and the ratio's terms under the tilt there."""
    saddle = find_saddle(relative, factors, with_pole=True, tolerance=SADDLE_TOLERANCE)
    tilted = TiltedRatio.of(relative, factors, *saddle)
    balance, integrand = tilted.balance(pole=1)[0], _integrand(tilted)
    # Where the floats cannot resolve the saddle, take the constant term that makes c the saddle.
    exact = tilted.side - _mean_of_fading(tilted)
    integrand = integrand._replace(drift=jnp.where(balance.is_resolved, integrand.drift, exact))
    width = lax.rsqrt(balance.curvature)
    contour = Contour(
        jax.tree.map(lambda field: field * width, integrand),
        width=tilted.side * width,
        upper=tilted.side < 0,
        exponent=jnp.minimum(tilted.exponent, jnp.where(balance.is_resolved, jnp.inf, 0)),
        log_tilt=jnp.zeros_like(width),
    )
    return contour.bent(rule), tilted


def _integrand(tilted: TiltedRatio) -> Integrand:
    """In units of c. Its terms are those of Q without the noise, and then those of X without X₀."""
    rest, powers, signed = tilted.independent, tilted.mean.abs2, _signs(tilted) * tilted.loadings
    return Integrand(
        jnp.concatenate([rest.weights[1:], tilted.weights[1:]]),
        jnp.concatenate([rest.powers[1:], powers[1:]]),
        drift=total(rest.powers) + total(_signs(tilted) * powers),
        shared=Shared(tilted.weights, signed * tilted.loadings, tilted.mean * signed),
    )


def _slopes(
    integrand: Integrand, width: Array, tilted: TiltedRatio, node: Node
) -> tuple[Array, ...]:
    """The terms of the tail's sum and of its derivatives' sums. Two real sums share each array.

    With J = diag(−1, 1, …, 1) and moments under the tilt s, the derivative of log E e^(s Z) is
    2 s J E X in the mean of X, and s J + s² J E[X Xᴴ] J in its covariance.
    """
    assert integrand.shared is not None
    z, value, shared = node.z, stored(node.value), integrand.shared.at(node.z)
    scaled, variance, shift = value * node.s * tilted.side, shared.variance, shared.mean(z)
    q = (z * integrand.shared.weights[:, None]).resolvent()
    mean, loadings = (tilted.moved * tilted.gains)[:, None], (tilted.spread * tilted.gains)[:, None]
    real, imag = stored((q * (shift[0] * loadings + mean.re), q * (shift[1] * loadings + mean.im)))
    spread, pivot = q * loadings, tilted.pivot[:, None]
    left_re, left_im, left = ((part * scaled)[:, None] for part in (real, imag, spread * variance))
    by_spread = jnp.where(pivot[:, None] & pivot, 0, left.im_times(spread))
    second = Pair(
        left_re.im_times(real) + left_im.im_times(imag) + by_spread,
        left_im.im_times(real) - left_re.im_times(imag),
    )
    # The pivot's variance would cancel against its entry of s J, so the two are summed as one.
    pivot_gain = total(jnp.where(tilted.pivot, tilted.gains, 0))
    others = _signs(tilted) * jnp.where(tilted.pivot, 0, pivot_gain * tilted.loadings) ** 2
    own = (
        z * (q * (others * -width * tilted.side)[:, None]).total() + tilted.pivot_share
    ) * variance
    direct = jnp.where(pivot, (value * own).im_times(q), value.im_times(q))
    parts = zip(shift, (tilted.moved.re[0], tilted.moved.im[0]), strict=True)
    own_re, own_im = (part * tilted.spread[0] + centre for part, centre in parts)
    signal = own_re * own_re + own_im * own_im + variance * tilted.spread[0] ** 2

    weights = jnp.pad(integrand.weights[: len(tilted.rest_gains) - 1], ((1, 0), (0, 0)))
    rest_q = (z * weights[:, None]).resolvent()
    return (
        Pair(value.im_over(node.s), value.im_times(signal)).packed(),
        Pair(value.im_times(real), value.im_times(imag)).packed(),
        second.packed(),
        direct,
        Pair(value.im_times(rest_q), scaled.im_times(rest_q * rest_q)).packed(),
    )


def _assembled(sums: tuple[Array, ...], tilted: TiltedRatio, pole: float) -> tuple[Array, Ratio]:
    """From the sums of `_slopes`, the derivatives of the integral in log x and in the terms."""
    whole, first, second, direct, rest = sums
    signs, gains, balance = _signs(tilted), tilted.gains, tilted.balance(pole)[0]
    # A search that stopped short of the saddle left the variance along its pole too small. The
    # variance is then all but that one direction's, so scaling it up makes the two sides balance.
    missing = (balance.falling - balance.rising) / _mean_of_fading(tilted)
    missing = jnp.where(tilted.stops_short(balance), missing * whole.real, 0)
    loadings = signs * tilted.spread * gains
    direct = jnp.where(tilted.pivot, direct, (direct + missing * tilted.weights) * gains * gains)
    direct = jnp.where(np.eye(len(gains), dtype=bool)[..., None], signs * direct, 0)
    by_cov = Pair.of(second.conj()) * (signs * signs[:, None])
    by_cov += direct + missing * loadings * loadings[:, None]
    by_weight = rest.real + rest.imag * tilted.rest.powers + missing * tilted.rest.weights
    by_rest = Form(by_weight, rest.real).times(tilted.rest_gains).times(tilted.rest_gains)
    by_x = whole.imag + missing * tilted.side * tilted.spread[0] ** 2
    return by_x, Ratio(Pair.of(first.conj()) * (2 * signs), by_cov, by_rest)


def _scaled(partials: Ratio, scale: Array) -> Ratio:
    """Times `scale`. A zero scale gives zeros, also of derivatives that have overflowed."""
    mean, cov, rest = jax.tree.map(lambda y: jnp.where(scale == 0, 0, y * scale), partials)
    return Ratio(mean.packed(), cov.packed(), rest)


def _mean_of_fading(tilted: TiltedRatio) -> Array:
    """What the variances of the terms add to the mean of |c| Z under the tilt."""
    return total(tilted.rest.weights) + total(tilted.weights + _signs(tilted) * tilted.loadings**2)


def _signs(tilted: TiltedRatio) -> np.ndarray:
    """The diagonal of J, [n, 1]."""
    return np.where(is_first(tilted.gains), -1, 1).astype(tilted.gains.dtype)
