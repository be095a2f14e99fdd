"""The log odds of yᴴ M y ≤ x for y ~ CN(mean, cov), by the contour through the saddle point.

Weighting the distribution by e^(s Q) leaves y Gaussian. With q = 1 / (1 − s w), each z then has the
variance q and the mean s q v. If μ is the mean of y under that tilt, and S is E y yᴴ,

    log E e^(s Q) = Σ (log q − |s q v|²) + s μᴴ M μ,

whose derivatives are 2 s M μ in the mean, s M + s² M S M in the covariance, and s S in M. Taking
μᴴ M μ at μ itself avoids the cancellation that expanding it would bring in a far tail.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import abs2, select, stored
from jaxoutage._numerics.roots import Step, positive_root
from jaxoutage._numerics.smoothness import with_given_partials
from jaxoutage.quadform._contour.blocks import in_blocks
from jaxoutage.quadform._contour.integrand import Integrand
from jaxoutage.quadform._contour.path import SADDLE_TOLERANCE, Contour, Node
from jaxoutage.quadform._contour.rules import rule_for
from jaxoutage.quadform._general import spectrum as sp
from jaxoutage.quadform._general.spectrum import Moments, Quadratic, Spectrum


def log_odds(x: Array, form: Quadratic) -> Array:
    """log Pr{Q ≤ x} − log Pr{Q > x}, [lanes], with exact first derivatives."""
    return with_given_partials(_evaluate, x, form)[0]


class _Tilted(NamedTuple):
    """The form under the tilt c = 1 / (top + distance), where top is the largest weight or 0."""

    c: Array
    unit: Array  # distance · c. Times this, no term below overflows near the pole
    q: Array
    mean: Array  # μ
    weights: Array  # c w q
    pulls: Array  # c v q^(3/2)
    drift: Array  # c (μᴴ M μ − x)
    exponent: Array  # log E e^(c (Q − x))
    slack: Array  # the rounding of the drift

    @classmethod
    def of(cls, x: Array, form: Spectrum, distance: Array) -> "_Tilted":
        top = jnp.maximum(form.weights.max(0), 0)
        c, inverse = 1 / (top + distance), 1 / ((top - form.weights) + distance)
        z, q = form.pulls * inverse, (top + distance) * inverse
        mean = form.refined_point(z, jnp.where(q < 0.5, inverse, 0), q)
        value, size = form.value(mean)
        drift, slack = stored((value - x) * c), 8 * jnp.finfo(x.dtype).eps * (size + abs(x)) * c
        exponent = drift + (jnp.log(q) - abs2(z)).sum(0)
        weights, pulls = form.weights * inverse, z * jnp.sqrt(q)
        return cls(c, distance * c, q, mean, weights, pulls, drift, exponent, slack)

    @property
    def cumulants(self) -> tuple[Array, Array, Array]:
        """Three derivatives of log(E e^(s (Q − x)) / s), with s in units of c · unit."""
        w, p, unit = self.weights * self.unit, abs2(self.pulls * self.unit), self.unit
        first = w.sum(0) + (self.drift - 1) * unit
        return first, (w * w + 2 * p).sum(0) + unit**2, (2 * w**3 + 6 * w * p).sum(0) - 2 * unit**3


def _evaluate(moving: Any, x: Array, form: Quadratic) -> Any:
    return _in_blocks(moving is not None, x, form)


@partial(jax.jit, static_argnums=0)
def _in_blocks(slopes: bool, x: Array, form: Quadratic) -> Any:
    terms = len(form.mean) * (len(form.mean) + 4)
    return in_blocks(partial(_with_partials, slopes), terms)(x, form)


def _with_partials(slopes: bool, x: Array, given: Quadratic) -> Any:
    eps, scale = jnp.finfo(x.dtype).eps, sp.inverse_or_one(given.size)
    form, x = Spectrum.of(given._replace(matrix=given.matrix * scale), refined=True), x * scale
    # Mirror the form if need be, so that the contour sums an upper tail.
    centre = form.value(form.mean)[0] + form.weights.sum(0)
    variance = (form.weights**2 + 2 * abs2(form.pulls)).sum(0)
    is_constant = (variance <= (4 * eps) ** 2) & (abs(x - centre) <= 64 * eps)
    side = stored(jnp.where(x >= centre - 8 * eps * is_constant, 1, -1).astype(x.dtype))
    form, x, excess = form.times(side), x * side, abs(x - centre)

    inside, far = _support(x, form)
    inside, far = stored(inside & ~is_constant), jnp.where(is_constant, -jnp.inf, far)
    # The other lanes get a form on which nothing can fail.
    form = select(inside, form, Spectrum(0, 0, 0, 1 / len(form.mean), 0, 0))  # type: ignore[arg-type]
    x, excess, variance = select(inside, (x, excess, variance), (2, 1, 1))
    tilted = _Tilted.of(x, form, _saddle(x, form, excess, variance))
    contour, rule = _contour(tilted), rule_for(True, False)

    def visit(node: Node) -> Any:
        tail = node.value.im_over(node.s)
        if not slopes:
            return tail, None
        r = stored((node.z * contour.integrand.weights[:, None]).resolvent())
        a = r * (node.z * contour.width)

        def moments(weight: Any) -> Moments:
            weighted = a * weight
            return Moments(
                weight.im, weight.im_times(r), weighted.im, weighted[:, None].im_times(a)
            )

        value = stored(node.value)
        return tail, (moments(value), moments(value * node.s))

    whole, sums = contour.total(visit, rule)
    own = jnp.where(inside, contour.exponent + jnp.log(whole * abs(contour.width)), far)
    odds = side * (jnp.log1p(-jnp.exp(own)) - own)
    if not slopes:
        return (odds,), None

    once, twice = jax.tree.map(lambda y: y / whole, sums)
    factor, matrix = form.factor * jnp.sqrt(tilted.q), form.matrix * tilted.c
    mean, second = once.of_y(tilted.mean, factor, tilted.pulls)
    pushed = twice.of_y(sp.times(matrix, tilted.mean), sp.times(matrix, factor), tilted.pulls)[1]
    gain = tilted.c * scale * side
    by_cov = sp.square(matrix) * once.one + pushed
    partials = -gain * once.one, form.partials(sp.times(matrix, mean), by_cov, second * gain)
    by_own = side / jnp.expm1(own)
    return (odds,), jax.tree.map(lambda y: jnp.where(inside, y * by_own, 0), partials)


def _support(x: Array, form: Spectrum) -> tuple[Array, Array]:
    """Whether x, above the mean, needs the contour; and log Pr{Q > x} where it does not."""
    peak, size = form.value(form.stationary(form.weights < 0))
    beyond = x - sp.beyond_rounding(peak, sp.tolerance(form.mean) * size)
    top = jnp.maximum(form.weights.max(0), 0)
    pull = jnp.sqrt(jnp.where(form.weights < 0, 0, abs2(form.pulls)).sum(0))
    # This is the least |z| at which top |z|² + 2 pull |z| reaches x. Far out, only it matters.
    length = beyond / (pull + jnp.hypot(pull, jnp.sqrt(top) * jnp.sqrt(beyond)))
    length = jnp.where(jnp.isnan(length), jnp.inf, length)
    can_rise = (top > 0) | (pull > 0)
    is_near = (beyond < 0) | (can_rise & ((beyond == 0) | (length * jnp.finfo(x.dtype).eps < 1)))
    return is_near, -(length**2)


def _saddle(x: Array, form: Spectrum, excess: Array, variance: Array) -> Array:
    """The distance of the saddle, by Halley's method from that of a normal variable."""
    top = jnp.maximum(form.weights.max(0), 0)

    def halley(distance: Array) -> Step:
        tilted = _Tilted.of(x, form, distance)
        (first, second, third), unit = stored(tilted.cumulants), tilted.unit
        close = abs(first) <= SADDLE_TOLERANCE * jnp.sqrt(second) + tilted.slack * unit
        close &= second < jnp.inf
        growth = -first / (second - first * third / (2 * second)) * unit  # of c, relative
        proposal = (distance - top * growth) / (1 + growth)
        in_logs = distance * jnp.exp(jnp.clip(first / second, -16, 16))
        is_sound = (proposal > 0) & ((proposal > distance) == (first > 0))
        proposal = jnp.where(close, distance, jnp.where(is_sound, proposal, in_logs))
        # Only a tilt that is too strong overflows.
        return Step(proposal, jnp.where((first < 0) & (second < jnp.inf), 1.0, -1.0), close)

    start = variance / (excess / 2 + jnp.hypot(excess / 2, jnp.sqrt(variance)))
    low = jnp.where(top > 0, top * jnp.finfo(x.dtype).eps ** 2 / 16, 0)
    return positive_root(halley, start, low, 16 * jnp.sqrt(variance))


def _contour(tilted: _Tilted) -> Contour:
    first, second, _ = tilted.cumulants
    # If no float c is close enough to the saddle point, change x by a rounding error so that the c
    # we have is its exact saddle point.
    is_resolved = abs(first) + tilted.slack * tilted.unit / 4 < jnp.sqrt(second)
    drift = jnp.where(is_resolved, tilted.drift, 1 - tilted.weights.sum(0))
    width = tilted.unit * lax.rsqrt(second)
    # The integrand takes |v|² as a product of w and a mean power, so w must not be 0.
    weights, least = tilted.weights * width, jnp.finfo(width.dtype).eps ** 2
    weights = jnp.where(abs(weights) < least, least, weights)
    contour = Contour(
        Integrand(weights, abs2(tilted.pulls * width) / weights, drift * width),
        width=width,
        upper=width > 0,
        exponent=jnp.minimum(tilted.exponent, jnp.where(is_resolved, jnp.inf, 0)),
        log_tilt=jnp.zeros_like(width),
    )
    return contour.bent(rule_for(True, False))
