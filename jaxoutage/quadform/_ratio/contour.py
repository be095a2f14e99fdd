"""The contour integral for the form Z of a ratio, and its derivatives.

Thresholds are `Decomposed.relative(x)`, inside the support. Derivatives in the threshold are taken
in log x, and those in the amplitudes are in the basis and units of the `Factors`.

A tail is the integral of M(s) / s, with M(s) = E e^(s Z). Differentiating under the integral
multiplies the integrand by a derivative of log M, so the tail's own nodes serve for its derivatives
too. Let J = diag(−1, 1, …, 1) hold the signs of the amplitudes' powers in Z, and let E now be the
mean under the tilt s, that is, with the distribution weighted by e^(s Z). The derivatives are

    2 s J E X                   in the mean of X,
    s J + s² J E[X Xᴴ] J        in the covariance of X,
    s q  and  s q + s² b q²     in the power b and the weight w of a term of Q; q = 1 / (1 − s w).

In the one-factor model the tilted covariance of X is diag(w q) plus a matrix of rank one, which
comes from the common factor. The diagonal part and s J add up to s J diag(q).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxoutage._numerics.lanes import apart, stored, total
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


class _Sums(NamedTuple):
    """The integrals that make up the tail and its derivatives, or one node's terms of them.

    Each field names what multiplies M(s). Where it names two things, they are the real and the
    imaginary part of one complex array, so that one kernel computes both.
    """

    tail: Array  # 1 / s for the tail itself, and E |X₀|² / x for its derivative in log x
    mean: Array  # E Re X, and E Im X
    outer: Array  # s times the part of E[X Xᴴ] that comes from the mean and the common factor
    diagonal: Array  # q, for each amplitude
    rest: Array  # q, and s q², for each term of Q


@partial(jax.jit, static_argnums=0)
def place(rule: Rule, relative: Array, factors: Factors, guess: Array) -> Placed:
    """The contour for a threshold. `guess` is the tilt at a threshold nearby, or else 0."""
    relative, factors, guess = apart((relative, factors, guess))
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

    def visit(node: Node) -> _Sums:
        node = node._replace(value=node.value * node.s) if kind == "pdf" else node
        return _terms_of_slopes(contour.integrand, contour.width, tilted, node)

    sums = contour.total(visit, rule)
    value, factor = contour.value_and_factor(kind, sums.tail.real)
    by_x, factor = _slope_in_x(sums, tilted, placed.missing), factor * tilted.side
    scale = 1 / by_x if kind == "quantile" else factor
    return value, by_x * factor, _partials(sums, tilted, placed.missing, scale)


def chernoff(relative: Array, factors: Factors) -> tuple[Array, Array, Partials]:
    """The least log E e^(c Z) over c > 0. Its partial derivatives are those at a fixed c."""
    zero, one = jnp.zeros_like(relative)[None], jnp.ones_like(relative)[None]
    tolerance = float(64 * jnp.finfo(relative.dtype).eps)
    tilt = find_saddle(relative, factors, zero[0], with_pole=False, tolerance=tolerance)
    tilted, origin = TiltedRatio.of(relative, factors, tilt), Pair(zero, zero)
    # There is no integral here, so take the terms of a single node, at s = c.
    node = Node(
        origin, Pair(one, zero), Pair(zero, one), FactorAtNode(Pair(one, zero), origin, origin)
    )
    terms = _terms_of_slopes(_integrand(tilted), one[0], tilted, node)
    sums = _Sums(*(y[..., 0, :] for y in terms))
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


def _terms_of_slopes(integrand: Integrand, width: Array, tilted: TiltedRatio, node: Node) -> _Sums:
    """What a group of nodes adds to each sum."""
    z, value, factor, count = node.z, stored(node.value), node.factor, len(tilted.gains)
    times_s = value * node.s * tilted.side
    # The noise and X₀ have no weight, so they share the first entry, whose q is 1.
    each = (z * jnp.pad(integrand.weights, ((1, 0), (0, 0)))[:, None]).resolvent()
    q, rest_q = each[:count], jax.tree.map(lambda y: jnp.concatenate([y[:1], y[count:]]), each)

    # E X = q (m + ℓ E z₀). The tilt is complex, so E Re X and E Im X are complex numbers too.
    mean, loadings = (tilted.moved * tilted.gains)[:, None], (tilted.spread * tilted.gains)[:, None]
    real, imag = q * (factor.real * loadings + mean.re), q * (factor.imag * loadings + mean.im)
    (real, imag), spread, pivot = stored((real, imag)), q * loadings, tilted.pivot[:, None]

    # `outer` is Hermitian, so its real part is symmetric and its imaginary part antisymmetric. We
    # keep only their sum, from which `_partials` gets both back.
    left = [(real + imag) * times_s, (imag + real * -1) * times_s]
    left.append(spread * (factor.variance * times_s))
    left = stored(left) if count > 3 else left  # else it is computed again for each column
    outer = jnp.where(pivot[:, None] & pivot, 0, left[2][:, None].im_times(spread))
    outer += left[0][:, None].im_times(real) + left[1][:, None].im_times(imag)

    # For the pivot (see `TiltedRatio`), the common factor's variance nearly cancels the diagonal
    # term. So that variance is left out of `outer`, and the sum of the two is taken in closed form.
    pivot_gain = total(jnp.where(tilted.pivot, tilted.gains, 0))
    others = (
        signs_in_form(tilted.gains) * jnp.where(tilted.pivot, 0, pivot_gain * tilted.loadings) ** 2
    )
    own = z * (q * (others * -width * tilted.side)[:, None]).total() + tilted.pivot_share
    diagonal = jnp.where(pivot, (value * own * factor.variance).im_times(q), value.im_times(q))
    steady, fading = _signal(tilted, factor)
    return _Sums(
        Pair(value.im_over(node.s), value.im_times(steady + fading)).packed(),
        Pair(value.im_times(real), value.im_times(imag)).packed(),
        outer,
        diagonal,
        Pair(value.im_times(rest_q), times_s.im_times(rest_q * rest_q)).packed(),
    )


def _slope_in_x(sums: _Sums, tilted: TiltedRatio, missing: Array) -> Array:
    """The integral's derivative in log x."""
    return sums.tail.imag + missing * sums.tail.real * tilted.side * tilted.spread[0] ** 2


def _partials(sums: _Sums, tilted: TiltedRatio, missing: Array, scale: Array) -> Partials:
    """`scale` times the integral's derivatives in the mean and covariance of X, and in Q.

    The terms in `missing` are 0 unless the saddle search stopped short of a pole. They then add
    the variance that the tilted moments lack. The gains are applied last, since they may be huge.
    """
    tail, mean, outer, diagonal, rest = (y * scale for y in sums)
    signs, gains, missing = signs_in_form(diagonal), tilted.gains, missing * tail.real
    with_gains = (diagonal + missing * tilted.weights) * gains * gains
    diagonal = jnp.where(tilted.pivot, diagonal, with_gains)  # the pivot's has its gain already
    loadings, mirrored = tilted.spread * gains, outer.swapaxes(0, 1)
    by_cov = Pair(mirrored + outer, mirrored - outer) * 0.5
    by_cov += missing * loadings * loadings[:, None]
    by_cov += jnp.where(np.eye(len(gains), dtype=bool)[..., None], signs * diagonal, 0)
    by_weight = rest.real + rest.imag * tilted.rest.powers + missing * tilted.rest.weights
    by_rest = Form(by_weight, rest.real).times(tilted.rest_gains).times(tilted.rest_gains)
    return Partials(Pair.of(mean).conj() * (2 * signs), by_cov * (signs * signs[:, None]), by_rest)
