"""An approximate inverse Hessian, from the structure that optimal beams have.

Every objective here is a function of the streams' SINRs. Let ω_j be how fast the loss falls with
log SINR_j, and D_j the mean interference and noise of stream j. Then λ_j = ω_j / D_j is the price
of interfering with that stream, and a transmit beam w costs wᴴ A w, with

    A = μ I + Σ_j λ_j E[H_jᴴ u_j u_jᴴ H_j],

where μ is the price of power. An optimal beam is A⁻¹ Hᴴ u, as in uplink–downlink duality, and 2 A
is nearly the Hessian in w. A receive beam has its own covariance in place of A. Multiplying a
gradient by these inverses gives about Newton's step, however deep the nulls are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxoutage._design import budgets, filters
from jaxoutage._model.lanes import LaneBeams, LaneChannel
from jaxoutage._model.layout import Layout
from jaxoutage._numerics.lanes import abs2, inner, total
from jaxoutage._numerics.smoothness import in_range
from jaxoutage._optimize.spheres import project


class Preconditioner(NamedTuple):
    """The factors of the inverse Hessian, for gradients at points from `budgets.to_spheres`."""

    tx_root: Array  # [L, Nt, Nt, B]: F with F Fᴴ = A⁻¹
    tx_scale: Array  # [K, d, B]
    rx_root: Array | None  # [K, Nr, Nr, B], or None if receivers have one antenna
    rx_scale: Array  # [K, d, B]
    # With a budget: the inverse curvature in each beam's length, and in the unspent power.
    length_scale: Array | None  # [K, d, B]
    slack_scale: Array  # [L, B]
    layout: Layout

    @classmethod
    def of(
        cls,
        channel: LaneChannel,
        beams: LaneBeams,
        sensitivities: Array,
        budget: Array | None,
        sharpness: Array | float = 0,
    ) -> "Preconditioner":
        """Build the preconditioner at `beams`, which must include their transmit powers.

        `sensitivities` are the ω, [K, d, B]. `sharpness` is that of the loss's smoothed corners, or
        0 if it has none. A sharper corner adds curvature in each beam's length.
        """
        layout, powers = channel.layout, total(abs2(beams.tx), 2)
        # The floor keeps the step finite for a stream to which the loss is insensitive here.
        weights = abs(sensitivities)
        weights = in_range(weights + 1e-4 * weights.mean((0, 1))) * layout.live
        interference = total(filters.mean_disturbance(channel, beams)[0], 3)  # [K, d, L, B]
        noise = channel.noise[:, None]
        disturbance = in_range(total(interference, 2) + noise)
        prices = weights / disturbance

        # Estimate μ. More power at a transmitter helps its own streams and interferes with all, and
        # at an optimum μ times its power is the difference. Elsewhere that may be negative, so
        # Σ λ · noise over its streams, which has the right order of magnitude, is a floor.
        harm = total(total(prices[:, :, None] * interference))
        cost = jnp.maximum(
            budgets.spent(layout, weights) - harm, budgets.spent(layout, prices * noise)
        )
        cost = in_range(cost + 1e-9 * harm)
        power_price = cost / in_range(budgets.spent(layout, powers))

        uplink = filters.reciprocal(channel, power_price)
        tx_root = filters.inverse_covariance_root(uplink, beams.rx * jnp.sqrt(prices)[:, :, None])
        unit = powers if budget is None else layout.of_serving(budget)[:, None]
        rx_root = None
        if max(layout.rx_antennas) > 1:
            rx_root = filters.inverse_covariance_root(channel, layout.by_transmitter(beams.tx))
        return cls(
            tx_root,
            jnp.broadcast_to(jnp.where(unit > 0, 0.5 / unit, 0), powers.shape),
            rx_root,
            0.5 / in_range(prices),
            None if budget is None else 0.25 / in_range(weights * (1 + sharpness)),
            0.5 / cost,
            layout,
        )

    def apply(self, point: LaneBeams, gradient: LaneBeams) -> LaneBeams:
        layout, rx = self.layout, gradient.rx
        if self.rx_root is not None:
            rx = filters.times_square(self.rx_root, rx) * self.rx_scale[:, :, None]
        scale = layout.by_transmitter(self.tx_scale)[:, :, None]
        if self.length_scale is None:
            tx = filters.times_square(self.tx_root, layout.by_transmitter(gradient.tx)) * scale
            return project(point, LaneBeams(layout.by_user(tx), rx).masked(layout))
        beams, slopes = (budgets.by_transmitter(layout, x) for x in (point, gradient))
        along = inner(beams.conj(), slopes, 2).real * layout.by_transmitter(self.length_scale)
        tx = filters.times_square(self.tx_root, slopes) * scale + beams * along[:, :, None]
        slack = gradient.tx[:, :, -1:] * self.slack_scale[:, None, None]
        tx = jnp.concatenate([lax.collapse(tx, 1, 3)[:, None], slack], 2)
        return project(point, LaneBeams(tx, rx))

    def predicted_gain(self, point: LaneBeams, gradient: LaneBeams) -> Array:
        """How much Newton's step would lower the loss, [B]. It is 0 at a stationary point."""
        pairs = zip(gradient, self.apply(point, gradient), strict=True)
        of_tx, of_rx = (inner(g.conj(), step, (0, 1, 2)).real for g, step in pairs)
        return (of_tx + of_rx) / 2
