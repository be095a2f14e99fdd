"""The contour integral for the form Z of a ratio, and its derivatives.

Thresholds are `Decomposed.relative(x)`, inside the support. Derivatives in the threshold are taken
in log x, and those in the amplitudes are in the basis and units of the `Factors`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import stored, total
from jaxoutage._numerics.pairs import Pair
from jaxoutage.quadform._contour.integrand import CommonFactor, FactorAtNode, Integrand
from jaxoutage.quadform._contour.path import SADDLE_TOLERANCE, Contour, Node
from jaxoutage.quadform._contour.rules import Rule
from jaxoutage.quadform._form import Form, Logs
from jaxoutage.quadform._ratio.factors import Factors, Partials
from jaxoutage.quadform._ratio.model import signs_in_form
from jaxoutage.quadform._ratio.saddle import TiltedRatio, find_saddle


class Placed(NamedTuple):
    """A contour through the saddle point, and the ratio's terms under the tilt there."""

    contour: Contour
    tilted: TiltedRatio
    tilt: Array  # as `find_saddle` gives it
    missing: Array  # see `TiltedRatio.missing_variance`


@partial(jax.jit, static_argnums=0)
def place(rule: Rule, relative: Array, factors: Factors, guess: Array) -> Placed:
    """The contour for a threshold. `guess` is the tilt at a threshold nearby, or else 0."""
    tilt = find_saddle(relative, factors, guess, with_pole=True, tolerance=SADDLE_TOLERANCE)
    tilted = TiltedRatio.of(relative, factors, tilt)
    balance, integrand = tilted.balance(pole=1)[0], _integrand(tilted)
    # Where the floats cannot resolve the saddle, take the constant term that makes c the saddle.
    exact = tilted.side - tilted.mean_of_fading
    integrand = integrand._replace(drift=jnp.where(balance.is_resolved, integrand.drift, exact))
    width = lax.rsqrt(balance.curvature)
    contour = Contour(
        jax.tree.map(lambda field: field * width, integrand),
        width=tilted.side * width,
        upper=tilted.side < 0,
        exponent=jnp.minimum(tilted.exponent, jnp.where(balance.is_resolved, jnp.inf, 0)),
        log_tilt=jnp.zeros_like(width),
    )
    return Placed(contour.bent(rule), tilted, tilt, tilted.missing_variance(balance))


@partial(jax.jit, static_argnums=0)
def evaluate(rule: Rule, placed: Placed) -> tuple[Logs, Array]:
    """The logs of the ratio's two tails and of the density of log R, and that last log's slope.

    With S = |X₀|² / x and moments under the tilt s, a derivative in log x multiplies the integrand
    by s E S, and a second one by s² E S² − s E S.
    """
    contour, tilted = placed[:2]

    def visit(node: Node) -> tuple[Array, Array]:
        (steady, fading), value = _signal(tilted, node.factor), node.value
        square = steady * steady + (steady * 4 + fading * 2) * fading
        terms = Pair(value.im_over(node.s), value.im_times(steady + fading))
        return terms.packed(), (value * node.s).im_times(square)

    sums, second = contour.total(visit, rule)
    return contour.logs(sums), tilted.side * second / sums.imag - 1


def slopes(kind: str, rule: Rule, placed: Placed) -> tuple[Array, Array, Partials]:
    """The log of `kind`, as `Contour.value_and_factor` names them, and its partial derivatives.

    As in `diagonal.with_partials`, those of the kind "quantile" are returned over the one in x.
    The kind "pdf" is the density of Z at 0, up to a factor that takes no derivative.
    """
    contour, tilted = placed[:2]

    def visit(node: Node) -> tuple[Array, ...]:
        node = node._replace(value=node.value * node.s) if kind == "pdf" else node
        return _terms_of_slopes(contour.integrand, contour.width, tilted, node)

    sums = contour.total(visit, rule)
    value, factor = contour.value_and_factor(kind, sums[0].real)
    by_x, factor = _slope_in_x(sums, tilted, placed.missing), factor * tilted.side
    scale = 1 / by_x if kind == "quantile" else factor
    return value, by_x * factor, _partials(sums, tilted, placed.missing, scale)


def chernoff(relative: Array, factors: Factors) -> tuple[Array, Array, Partials]:
    """The least log E e^(c Z) over c > 0. Its partial derivatives are those at a fixed c."""
    zero, one = jnp.zeros_like(relative)[None], jnp.ones_like(relative)[None]
    tolerance = float(64 * jnp.finfo(relative.dtype).eps)
    tilt = find_saddle(relative, factors, zero[0], with_pole=False, tolerance=tolerance)
    tilted, origin = TiltedRatio.of(relative, factors, tilt), Pair(zero, zero)
    node = Node(
        origin, Pair(one, zero), Pair(zero, one), FactorAtNode(Pair(one, zero), origin, origin)
    )
    sums = [y[..., 0, :] for y in _terms_of_slopes(_integrand(tilted), one[0], tilted, node)]
    missing = tilted.missing_variance(tilted.balance(pole=0)[0])
    found = _slope_in_x(sums, tilted, missing), _partials(sums, tilted, missing, one[0])
    return jnp.minimum(tilted.exponent, 0), *found


def _integrand(tilted: TiltedRatio) -> Integrand:
    """In units of c. Its terms are those of X without X₀, and then those of Q without the noise."""
    rest, powers, signs = tilted.independent, tilted.mean.abs2, signs_in_form(tilted.gains)
    signed = signs * tilted.loadings
    return Integrand(
        jnp.concatenate([tilted.weights[1:], rest.weights[1:]]),
        jnp.concatenate([powers[1:], rest.powers[1:]]),
        drift=total(rest.powers) + total(signs * powers),
        factor=CommonFactor(signed * tilted.loadings, tilted.mean * signed),
    )


def _signal(tilted: TiltedRatio, factor: FactorAtNode) -> tuple[Pair, Pair]:
    """|E X₀|² and the variance of X₀, under a node's tilt."""
    loading = tilted.spread[0]
    real = factor.real * loading + tilted.moved.re[0]
    imag = factor.imag * loading + tilted.moved.im[0]
    return real * real + imag * imag, factor.variance * loading**2


def _terms_of_slopes(
    integrand: Integrand, width: Array, tilted: TiltedRatio, node: Node
) -> tuple[Array, ...]:
    """The terms of the tail's sum and of its derivatives' sums. A complex array holds two sums.

    With J = diag(−1, 1, …, 1) and moments under the tilt s, the derivative of log E e^(s Z) is
    2 s J E X in the mean of X, and s J + s² J E[X Xᴴ] J in its covariance.
    """
    z, value, factor, count = node.z, stored(node.value), node.factor, len(tilted.gains)
    scaled = value * node.s * tilted.side
    # The noise and X₀ have no weight, so they share the first entry.
    each = (z * jnp.pad(integrand.weights, ((1, 0), (0, 0)))[:, None]).resolvent()
    q, rest_q = each[:count], jax.tree.map(lambda y: jnp.concatenate([y[:1], y[count:]]), each)
    mean, loadings = (tilted.moved * tilted.gains)[:, None], (tilted.spread * tilted.gains)[:, None]
    real, imag = q * (factor.real * loadings + mean.re), q * (factor.imag * loadings + mean.im)
    (real, imag), spread, pivot = stored((real, imag)), q * loadings, tilted.pivot[:, None]
    # E[X Xᴴ] has a symmetric real part and an antisymmetric imaginary one. Their sum holds both.
    left = (real + imag) * scaled, (imag + real * -1) * scaled, spread * (factor.variance * scaled)
    left = stored(left) if count > 3 else left  # else it is computed again for each column
    second = jnp.where(pivot[:, None] & pivot, 0, left[2][:, None].im_times(spread))
    second += left[0][:, None].im_times(real) + left[1][:, None].im_times(imag)
    # The pivot's variance would cancel against its entry of s J, so the two are summed as one.
    pivot_gain = total(jnp.where(tilted.pivot, tilted.gains, 0))
    others = (
        signs_in_form(tilted.gains) * jnp.where(tilted.pivot, 0, pivot_gain * tilted.loadings) ** 2
    )
    own = z * (q * (others * -width * tilted.side)[:, None]).total() + tilted.pivot_share
    direct = jnp.where(pivot, (value * own * factor.variance).im_times(q), value.im_times(q))
    steady, fading = _signal(tilted, factor)
    return (
        Pair(value.im_over(node.s), value.im_times(steady + fading)).packed(),
        Pair(value.im_times(real), value.im_times(imag)).packed(),
        second,
        direct,
        Pair(value.im_times(rest_q), scaled.im_times(rest_q * rest_q)).packed(),
    )


def _slope_in_x(sums: Sequence[Array], tilted: TiltedRatio, missing: Array) -> Array:
    """The integral's derivative in log x, from the sums of `_terms_of_slopes`."""
    return sums[0].imag + missing * sums[0].real * tilted.side * tilted.spread[0] ** 2


def _partials(sums: Sequence[Array], tilted: TiltedRatio, missing: Array, scale: Array) -> Partials:
    """`scale` times its derivatives in the terms. The gains come last, since they may be huge."""
    whole, first, second, direct, rest = (y * scale for y in sums)
    signs, gains, missing = signs_in_form(direct), tilted.gains, missing * whole.real
    direct = jnp.where(tilted.pivot, direct, (direct + missing * tilted.weights) * gains * gains)
    loadings, mirrored = tilted.spread * gains, second.swapaxes(0, 1)
    by_cov = Pair(mirrored + second, mirrored - second) * 0.5
    by_cov += missing * loadings * loadings[:, None]
    by_cov += jnp.where(np.eye(len(gains), dtype=bool)[..., None], signs * direct, 0)
    by_weight = rest.real + rest.imag * tilted.rest.powers + missing * tilted.rest.weights
    by_rest = Form(by_weight, rest.real).times(tilted.rest_gains).times(tilted.rest_gains)
    return Partials(Pair.of(first).conj() * (2 * signs), by_cov * (signs * signs[:, None]), by_rest)
