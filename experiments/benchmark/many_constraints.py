"""`minimize` against SLSQP on one problem at a time, with 200 inequalities. Both are compiled."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxoutage as jo
from experiments.benchmark.measure import Row, in_turns
from experiments.gallery.signals import complex_normal
from experiments.gallery.slsqp import Slsqp


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    h, planes, target = (
        complex_normal(rng, 200, 16),
        rng.normal(size=(200, 100)),
        rng.normal(size=100),
    )
    angles = np.r_[np.linspace(-1, -0.15, 100), np.linspace(0.15, 1, 99)]
    steering = np.exp(1j * np.pi * np.outer(angles, np.arange(32)))

    def multicast(w: Any, _: None) -> tuple:
        return jnp.sum(abs(w) ** 2), [abs(h @ w) ** 2 - 1]

    def nearest(x: Any, _: None) -> tuple:
        return jnp.sum((x - target) ** 2), [1 - planes @ x]

    def sidelobes(w: Any, _: None) -> tuple:
        return jnp.sum(abs(w) ** 2), [w.sum().real - 1, 1 - abs(steering @ w) ** 2 / 1e-3]

    yield _row("Multicast to 200 users from 16 antennas", multicast, complex_normal(rng, 16), False)
    yield _row(
        "The nearest point of 200 half-spaces, in 100 dimensions", nearest, np.zeros(100), True
    )
    yield _row("A mask on the side lobes of 32 antennas", sidelobes, np.full(32, 1 / 32 + 0j), True)


def _row(work: str, problem: Callable, start: np.ndarray, is_convex: bool) -> Row:
    peer = Slsqp(problem, start, None)
    ours, theirs = in_turns(
        (lambda: jo.minimize(problem, start, progress=False), 1),
        (lambda: peer.solve(start, None), 1),
        turns=2,
    )
    gain = 1 - float(ours.result.value) / theirs.result.value
    agrees = bool(ours.result.converged) and (gain > -1e-4 or not is_convex)
    check = f"{gain:+.2%} gain in the objective"
    return Row(work, "SLSQP", ours.seconds, theirs.seconds, ours.first_seconds, check, agrees)
