"""The quantiles of a `Ratio`. The lanes are one flat axis.

The search is Newton's method on the log of the smaller tail, corrected by its second derivative.
The quantile's derivatives are those of the root: minus the tail's, over the tail's slope in x.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import select
from jaxoutage._numerics.pairs import Pair
from jaxoutage._numerics.roots import RootSearch
from jaxoutage.quadform._contour.rules import rule_for
from jaxoutage.quadform._form import Form
from jaxoutage.quadform._ratio import contour
from jaxoutage.quadform._ratio.factors import Decomposed, Factors, Partials, decompose
from jaxoutage.quadform._ratio.model import Ratio, signs_in_form
from jaxoutage.quadform._ratio.tails import by_series, differentiated
from jaxoutage.quadform._tails.inversion import Level, gamma_quantile, newton_step, slope_in_level
from jaxoutage.quadform._tails.method import Method


def ratio_quantile(
    p: Level, ratio: Ratio, method: Method, guess: Array | None = None
) -> tuple[Array, Array]:
    """The x at the level p, and whether R is constant. A positive `guess` starts the search."""
    guess = jnp.zeros_like(p.log) if guess is None else lax.stop_gradient(guess)
    return differentiated(_quantile, (method,), (p, guess), ratio)


def _quantile(method: Method, slopes: bool, point: tuple[Level, Array], ratio: Ratio) -> Any:
    (p, guess), parts = point, decompose(ratio)
    x, by_x, partials = _search(method, slopes, p, guess, parts)
    x = jnp.where(p.log == -jnp.inf, jnp.where(p.upper, parts.ceiling, 0), x)
    x = jnp.where(parts.is_constant, parts.typical, jnp.minimum(x, parts.ceiling))
    x = jnp.where(jnp.isnan(parts.typical) | jnp.isnan(p.log), jnp.nan, x)
    if method.name == "series":
        confirmed = ~jnp.isnan(by_series(x, ratio, p.upper, method, p.log))
        x = jnp.where(confirmed | parts.is_constant, x, jnp.nan)
    if not slopes:
        return (x, parts.is_constant), None
    near = _below_the_ceiling(x, parts)
    inside = parts.is_inside(near)
    # The slope was taken at `near`, safely below the ceiling. Close to the ceiling, dx/dp is
    # proportional to the distance from it, so rescale the slope to x.
    nearer = jnp.where(near < x, (parts.ceiling - x) / (parts.ceiling - near), 1)
    by_level = jnp.where(inside, slope_in_level(p, by_x) * x * nearer, 0)
    # A constant is the ratio of the means, whose derivatives are those of the mean of Z.
    signs = signs_in_form(ratio.mean.real)
    identity = Pair(jnp.eye(len(signs))[..., None] * signs, 0.0)
    of_means = Partials(parts.factors.mean.conj() * (2 * signs), identity, Form(1.0, 1.0))  # type: ignore[arg-type]
    moves = inside | (parts.is_constant & (x < jnp.inf)) | jnp.isnan(x)
    partials = select(inside, partials, of_means).times(jnp.where(moves, -x, 0))
    by_point = Level(by_level, p.upper), jnp.zeros_like(guess)
    return (x, parts.is_constant), (by_point, parts.in_own_units(partials))


def _search(method: Method, slopes: bool, p: Level, guess: Array, parts: Decomposed) -> Any:
    """The root; and if `slopes`, the results of `contour.slopes` there.

    `contour.place` takes most of the compile time, so it must appear only once in the program. The
    derivatives need it too, and are therefore computed in one extra iteration of the search's loop.
    """
    rule, factors = rule_for(True, method.searching), parts.harmless_factors
    is_known = ~parts.is_random | ~(p.log > -jnp.inf)
    start = jnp.where(guess > 0, guess, parts.typical * _start(p, factors))
    start = jnp.where(start < parts.ceiling, start, (parts.typical + parts.ceiling) / 2)
    start = jnp.where(p.log > -jnp.inf, start, jnp.where(p.upper, parts.ceiling, 0))
    search = RootSearch.begin(start, jnp.zeros_like(start), 2 * parts.ceiling)
    search = search._replace(last_move=jnp.where(is_known, 0, search.last_move))

    def advanced(search: RootSearch, placed: contour.Placed) -> RootSearch:
        x, (logs, slope) = search.point, contour.evaluate(rule, placed)
        log_tail, inside = jnp.where(p.upper, logs.sf, logs.cdf), parts.is_inside(x)
        # Near x the log tail is a + b xᵏ, and its first two derivatives give k.
        power = slope + jnp.where(p.upper, 1, -1) * jnp.exp(logs.pdf - log_tail)
        outside = jnp.where((parts.relative(x) > 1) == p.upper, -jnp.inf, 0), -jnp.inf, 1
        log_tail, log_pdf, power = select(inside, (log_tail, logs.pdf - jnp.log(x), power), outside)
        return search.after(newton_step(x, log_tail, log_pdf, power, p, method.searching, order=3))

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        search, tilt, _, found = state
        x = jnp.where(search.is_running, search.point, _below_the_ceiling(search.point, parts))
        placed = contour.place(rule, parts.harmless_threshold(x), factors, tilt)
        tilt, goes_on = jnp.where(search.is_running, placed.tilt, tilt), search.goes_on()
        if not slopes:
            search = advanced(search, placed)
            return search, tilt, search.goes_on(), found
        search, found = lax.cond(
            goes_on,
            lambda: (advanced(search, placed), found),
            lambda: (search, contour.slopes("quantile", rule, placed)[1:]),
        )
        return search, tilt, goes_on, found

    zero = jnp.zeros_like(start)
    blank = (zero, Partials.zeros(factors)) if slopes else (None, None)
    search, _, _, found = lax.while_loop(lambda state: state[2], turn, (search, zero, True, blank))
    return search.root, *found


def _below_the_ceiling(x: Array, parts: Decomposed) -> Array:
    """Where the derivatives of the quantile x are taken. No contour exists at the ceiling."""
    eps, room = jnp.finfo(x.dtype).eps, 1 - parts.typical / parts.ceiling
    return jnp.minimum(x, parts.ceiling * (1 - jnp.maximum(eps**0.5 * room, 8 * eps)))


def _start(p: Level, factors: Factors) -> Array:
    """A guess at the quantile, over the ratio of the means.

    Let a be the log of the factor by which the signal alone moves at this probability, and b the
    same for the interference. The guess moves by √(a² + b²) in the log.
    """
    fading, rising, score = factors.signal_variance, factors.disturbance_variance, p.score
    # A Rician amplitude is nearly normal until it nears 0, where its power has a flat density.
    steady = jnp.sqrt(jnp.maximum(1 - fading, 0))
    diffuse = fading / (1 + steady)
    normal = jnp.maximum(jnp.sqrt(1 - diffuse / 2) + score * jnp.sqrt(diffuse / 2), 0) ** 2
    flat = diffuse * jnp.minimum(jnp.exp(p.log + steady / diffuse), 0.25)
    fade = jnp.log(jnp.maximum(normal, flat))
    rise = jnp.log(gamma_quantile(jnp.ones_like(score), rising, -score))
    return jnp.exp(lax.sign(score) * jnp.hypot(fade, rise))
