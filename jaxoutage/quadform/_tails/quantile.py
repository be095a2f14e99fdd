"""The quantiles of a `Form`, by Newton's method on the log of the smaller tail."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.floats import binary_exponent, power_of_two
from jaxoutage._numerics.lanes import lanewise, largest, select, total
from jaxoutage._numerics.roots import Step, positive_root
from jaxoutage._runtime import own_settings
from jaxoutage.quadform._contour import diagonal
from jaxoutage.quadform._contour.blocks import in_blocks
from jaxoutage.quadform._form import Form, Logs
from jaxoutage.quadform._series import residues
from jaxoutage.quadform._support import Support, resolvable
from jaxoutage.quadform._tails import inversion
from jaxoutage.quadform._tails.inversion import Level, gamma_quantile
from jaxoutage.quadform._tails.method import Method


def quantile(p: Level, form: Form, method: Method, guess: Array | None = None) -> Array:
    """The x [lanes] at the level p, which may be an end of the support.

    For a positive form, the search starts from `guess` wherever that is inside the support.
    """
    form = resolvable(form)
    # A form whose spread is far below the rounding of its mean is a constant.
    rounding = abs(total(form.random_part.powers * jnp.finfo(p.log.dtype).eps ** 3))
    is_step = largest(abs(form.weights)) <= rounding
    at_end = p.log == -jnp.inf
    inside = ~(at_end | is_step)
    guess = jnp.zeros_like(p.log) if guess is None else lax.stop_gradient(guess - form.constant)
    safe = p._replace(log=jnp.where(inside, p.log, -1)), form.random_where(inside)
    found = _root(method, *safe, guess)
    side = jnp.where(p.upper, 1, -1)
    unbounded = at_end & (largest(form.weights * side) > 0)
    end = jnp.where(at_end, form.constant, total(form.powers))
    end = jnp.where(unbounded, side * jnp.inf, end)
    return jnp.where(inside, found + lax.stop_gradient(form.constant), end)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(method: Method, p: Level, form: Form, guess: Array) -> Array:
    """`_search`, differentiated as a root by the implicit function theorem."""
    return lanewise(partial(_search_in_blocks, method))(p, form, guess)


@_root.defjvp
@own_settings()
def _root_jvp(method: Method, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (p, form, _), (dp, dform, _) = primals, tangents
    x = _root(method, *primals)
    _, by_x, by_form = in_blocks(partial(_partials, method), len(form.weights))(x, form)
    return x, dp.log * inversion.slope_in_level(p, by_x) - by_form.dot(dform)


@partial(jax.jit, static_argnums=0)
def _search_in_blocks(method: Method, p: Level, form: Form, guess: Array) -> Array:
    return in_blocks(partial(_search, method), len(form.weights))(p, form, guess)


def _partials(method: Method, x: Array, form: Form) -> tuple[Array, Array, Form]:
    """`diagonal.with_partials` at a root. A root at an end of the support moves with that end."""
    inside = Support.of(x, form.random_part).inside
    safe_x, safe = jnp.where(inside, x, 1), form.random_where(inside)
    value, by_x, by_form = diagonal.with_partials("quantile", method.rule, safe_x, safe)
    at_end = Form(jnp.zeros_like(form.weights), -(form.weights == 0).astype(x.dtype))
    by_x = jnp.where(jnp.isfinite(x), jnp.where(inside, by_x, jnp.inf), jnp.nan)
    return value, by_x, select(inside, by_form, at_end.times(1 + 0 * x))


def _search(method: Method, p: Level, form: Form, guess: Array) -> Array:
    """The quantile minus the constant terms, which would otherwise round a small root away."""
    form, upper, side = form.random_part, p.upper, jnp.ones_like(p.log)
    in_logs = ~upper  # A lower tail is nearly a power of x, so its steps are taken in log x.
    if method.indefinite:  # Mirror the form where the root is negative.
        at_zero = _logs(0 * side, form, method)
        right = jnp.where(upper, at_zero.sf > p.log, at_zero.cdf < p.log)
        side = jnp.where(jnp.isnan(at_zero.sf), jnp.nan, jnp.where(right, side, -side))
        form, upper = form.times(jnp.where(right, 1, -1)), upper == right
        in_logs = ~upper & (jnp.where(right, at_zero.cdf, at_zero.sf) < p.log - 3)

    # Bracket the root. Chernoff's bound at s = 1 / (2 max w) gives the upper end, and the term of
    # largest weight, taken alone, gives the lower one.
    top, mean = largest(form.weights), total(jnp.maximum(form.weights + form.powers, 0))
    high = 2 * (2 * mean - top * jnp.where(upper, p.log, 0))
    low = 0 * top if method.indefinite else top * jnp.where(upper, 0.25, jnp.exp(p.log) / 2)
    p = p._replace(upper=upper)
    start = jnp.where(guess > 0, guess, _start(form, p.score, method.indefinite))

    def newton(x: Array) -> Step:
        reading = *_tail_and_density(x, form, upper, method), jnp.where(in_logs, 0, 1)
        return inversion.newton_step(x, *reading, p, method.searching, order=2)

    x = positive_root(newton, start, low, high)
    if method.name == "series":
        log_tail, error = residues.residue_sum(x, form, method.terms, False).log_of_tail(upper)
        trusted = (error <= method.tolerance) & (abs(log_tail - p.log) <= method.tolerance)
        x = jnp.where(trusted, x, jnp.nan)
    return side * x


def _start(form: Form, score: Array, indefinite: bool) -> Array:
    """A guess at the quantile, from the mean and the variance."""
    scale = binary_exponent(largest(abs(form.weights) + abs(form.powers)))
    unit = form.times(power_of_two(-scale))
    if not indefinite:
        return gamma_quantile(unit.mean, unit.variance, score) * power_of_two(scale)
    # A normal guess is far off if the negative terms hold most of the variance. The quantile of the
    # positive terms alone is an upper bound.
    part = Form(jnp.maximum(unit.weights, 0), jnp.maximum(unit.powers, 0))
    most = gamma_quantile(part.mean, part.variance, score)
    normal = unit.mean + score * jnp.sqrt(unit.variance)
    return jnp.clip(normal, most / 8, most) * power_of_two(scale)


def _logs(x: Array, form: Form, method: Method) -> Logs:
    inside, x, form, outside = Support.of(x, form)
    return select(inside, diagonal.evaluate(method.rule, x, form), outside)


def _tail_and_density(x: Array, form: Form, upper: Array, method: Method) -> tuple[Array, Array]:
    """The log of the upper or lower tail, and of the density."""

    def by_contour() -> tuple[Array, Array]:
        if method.indefinite:
            logs = _logs(x, form, method)
        else:  # the bracket keeps x inside the support
            logs = diagonal.evaluate(method.rule, x, form)
        return jnp.where(upper, logs.sf, logs.cdf), logs.pdf

    if method.searching or not method.tries_series(form):
        return by_contour()

    def by_series() -> tuple[Array, Array, Array]:
        tail, density = residues.one_pole_sums(x, form, method.terms)
        value, error = tail.log_of_tail(upper)
        return value, density.log_of("pdf")[0], error

    # Each lane makes its own choice, so that not even its rounding depends on the others.
    one_pole = residues.has_one_pole(form)
    tail, density, error = lax.cond(one_pole.any(), by_series, lambda: (x, x, x))
    trusted, logs = one_pole & (error <= method.tolerance), (tail, density)
    return select(trusted, logs, lax.cond(trusted.all(), lambda: logs, by_contour))
