"""The saddle point of the inversion integral on the real axis."""

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._numerics.lanes import total
from jaxoutage.quadform._form import Scaled, Tilt
from jaxoutage.quadform._roots import positive_root


def find_saddle(form: Scaled, *, with_pole: bool, tolerance: float) -> Tilt:
    """Solve C′(c) − x − 1/c = 0, or C′(c) = x without the pole, on the side of x's own tail.

    `tolerance` is in widths of the saddle. The result takes no gradient.
    """
    form = lax.stop_gradient(form)
    excess, pole = form.above_mean, float(with_pole)
    upper = excess >= 0
    known = form.weights == 0
    powers = jnp.where(known, 0, form.powers)
    above_floor = form.gap + total(jnp.where(form.centred, powers, 0))

    def tilt_at(t: Array) -> Tilt:
        distance = jnp.where(upper, 1 / (1 + t), 1 + t)
        return Tilt(jnp.where(upper, t * distance, -t), distance)

    def newton(t: Array) -> tuple[Array, Array, Array]:
        tilt = tilt_at(t)
        terms = form.tilted(tilt)
        from_pole = pole * jnp.where(upper, tilt.distance, -1)
        residual, curvature = terms.slope - from_pole, terms.curvature + from_pole**2
        # Far out, the slope is a power of t, so Newton's method works on its logarithm.
        side = above_floor * tilt.unit
        ratio = jnp.maximum(residual / side, jnp.finfo(t.dtype).eps - 1)
        step = jnp.log1p(ratio) * (1 + ratio) * side / curvature
        close = abs(residual) <= tolerance * jnp.sqrt(curvature)
        too_far = (residual > 0) == upper
        return jnp.where(close, t, t * jnp.exp(jnp.where(upper, -step, step))), too_far, close

    # The start is the saddle of a Gaussian with the same mean and variance.
    variance = total(form.weights * (form.weights + 2 * powers))
    half = abs(excess) / variance / 2
    start = half + jnp.hypot(half, jnp.sqrt(pole / variance))
    noncentrality = total(powers / jnp.where(known, 1, form.weights))
    count = form.weights.shape[0]
    low = jnp.where(upper, pole / jnp.sqrt(3 * (above_floor - excess)), pole / above_floor)
    high = jnp.where(upper, above_floor + 1, (count + 1 + noncentrality / 4) / above_floor)
    return tilt_at(positive_root(newton, start, low, high))
