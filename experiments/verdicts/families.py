"""Families of problems with known optima, in random units, conditioning and offsets.

A family's `draw(rng, decades)` gives one start and its data. Stiffness spans up to `decades`, and
offsets somewhat fewer. Every objective is `price · (f + offset)`. The least f is `least`, and an
answer's excess over it is measured in `scale`s.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxoutage as jo


class Family(NamedTuple):
    unpriced: Callable[[Any, dict], tuple]
    draw: Callable[[Generator, float], tuple[Any, dict]]
    bounds: Any = None

    def problem(self, x: Any, d: dict) -> tuple:
        value, constraints = self.unpriced(x, d)
        return d["price"] * (value + d["offset"]), constraints


def _powers(rng: Generator, low: float, high: float, *shape: int) -> Any:
    return 10 ** rng.uniform(low, high, shape or None)


def _rotation(rng: Generator, size: int) -> np.ndarray:
    is_turned = rng.random() < 0.6
    return np.linalg.qr(rng.normal(size=(size, size)))[0] if is_turned else np.eye(size)


def _known(rng: Generator, decades: float, least: float, scale: float, **data: Any) -> dict:
    offset = scale * _powers(rng, 0, 0.8 * decades) * rng.choice([0, 0, 1, -1])
    return data | {"least": least, "scale": scale, "offset": offset, "price": _powers(rng, -6, 6)}


def _stiff(x: Any, d: dict) -> tuple:
    return jnp.sum((d["root"] @ (x / d["units"] - d["center"])) ** 2), []


def _draw_stiff(size: int) -> Callable:
    def draw(rng: Generator, decades: float) -> tuple:
        most = rng.uniform(0, decades)
        shares = rng.choice([0, 1], size) if rng.random() < 0.5 else rng.random(size)
        root = 10 ** (most * np.r_[0, shares[1:]][:, None] / 2) * _rotation(rng, size)
        units = _powers(rng, -3, 3, size) ** rng.choice([0, 1])
        center = rng.normal(size=size) * rng.choice([0, 1, 1, 100])
        start = (center + 2 * rng.normal(size=size)) * units
        return start, _known(rng, decades, 0, 1, root=root, units=units, center=center)

    return draw


def _valley(x: Any, d: dict) -> tuple:
    a, b = x / d["units"]
    return d["steepness"] * (b - a**2) ** 2 + (1 - a) ** 2, []


def _draw_valley(rng: Generator, decades: float) -> tuple:
    units, steepness = _powers(rng, -3, 3, 2), _powers(rng, 0, 0.4 * decades)
    return rng.normal(size=2) * units, _known(rng, decades, 0, 1, units=units, steepness=steepness)


def _program(x: Any, d: dict) -> tuple:
    move = x / d["units"] - d["center"]
    rows = d["rows"] @ move + d["slack"]
    return d["slope"] @ move + jnp.sum((d["root"] @ move) ** 2), [jo.equal(rows[:2]), rows[2:]]


def _draw_program(is_linear: bool) -> Callable:
    """Chosen so that the Karush–Kuhn–Tucker conditions hold at `center`."""

    def draw(rng: Generator, decades: float) -> tuple:
        size, units = 8, _powers(rng, -3, 3, 8) ** rng.choice([0, 1])
        rows = rng.normal(size=(12, size))
        is_active = np.arange(12) < (6 if is_linear else rng.integers(2, 6))
        is_bound = np.arange(size) < 2
        slope = (is_active * _powers(rng, -1, 1, 12)) @ rows + is_bound * _powers(rng, -1, 1, size)
        root = 10 ** (rng.uniform(0, decades) * rng.random((size, 1)) / 2) * _rotation(rng, size)
        center, row_units = _powers(rng, -1, 1, size) * ~is_bound, _powers(rng, -4, 4, 12)
        slack = ~is_active * _powers(rng, -1, 1, 12) * row_units
        data = {"rows": rows * row_units[:, None], "slack": slack, "root": root * (not is_linear)}
        start = _powers(rng, -1, 1, size) * units * rng.choice([0, 1, 1, 1])
        scale = np.linalg.norm(slope * center)
        return start, _known(
            rng, decades, 0, scale, slope=slope, units=units, center=center, **data
        )

    return draw


def _geometric(x: Any, d: dict) -> tuple:
    return d["costs"] @ x, [jnp.prod(x ** d["exponents"]) / d["floor"] - 1]


def _draw_geometric(rng: Generator, decades: float) -> tuple:
    """By the inequality of the means, the least cost's terms are in proportion to the exponents."""
    exponents, best = rng.dirichlet(np.full(5, 3)), _powers(rng, -3, 3, 5)
    data = {"exponents": exponents, "costs": exponents / best, "floor": np.prod(best**exponents)}
    return best * _powers(rng, -2, 2, 5), _known(rng, decades, 1, 1, **data)


def _nulls(w: Any, d: dict) -> tuple:
    heard = d["steering"] @ w / d["unit"]
    leak = d["weight"] * jnp.sum(abs(heard[1:]) ** 2)
    return jnp.sum(abs(w / d["unit"]) ** 2) + leak, [heard[0].real - 1]


def _draw_nulls(antennas: int, nulls: int) -> Callable:
    def draw(rng: Generator, decades: float) -> tuple:
        sines = rng.permutation(np.linspace(-0.9, 0.9, nulls + 1)) + rng.uniform(-0.05, 0.05)
        steering = np.exp(1j * np.pi * np.outer(sines, np.arange(antennas)))
        weight, unit = _powers(rng, 0.3 * decades, decades), _powers(rng, -5, 5)
        _, values, basis = np.linalg.svd(steering[1:])
        costs = 1 + weight * np.pad(values, (0, antennas - nulls)) ** 2
        least = 1 / np.sum(abs(basis @ steering[0].conj()) ** 2 / costs)
        data = {"steering": steering, "weight": weight, "unit": unit}
        return np.full(antennas, unit + 0j), _known(rng, decades, least, least, **data)

    return draw


def _drone(x: Any, d: dict) -> tuple:
    squared = d["height"] ** 2 + jnp.sum((x[1:] - d["place"]) ** 2)
    return x[0], [x[0] * d["gain"] / squared - 10]


def _draw_drone(rng: Generator, decades: float) -> tuple:
    height, least = _powers(rng, 0, 4), _powers(rng, -6, 1)
    place, gain = height * rng.normal(size=2), 10 * height**2 / least
    start = np.r_[least * _powers(rng, -1, 1), rng.choice([0, 1e-6, 1]) * rng.normal(size=2)]
    return start, _known(rng, decades, least, least, height=height, place=place, gain=gain)


def _multicast(w: Any, d: dict) -> tuple:
    return jnp.sum(abs(w) ** 2), [abs(d["rows"] @ w) ** 2 - 1]


def _draw_multicast(antennas: int) -> Callable:
    """Real rows in a plane, from a real start. The best real beam is a saddle."""

    def draw(rng: Generator, decades: float) -> tuple:
        angles, unit = np.pi / 4 * np.arange(4) + rng.uniform(0, np.pi), _powers(rng, -5, 5)
        rows = np.c_[np.cos(angles), np.sin(angles)] @ _rotation(rng, antennas)[:2] / unit
        start = unit * rng.normal(size=antennas) + 0j
        return start, _known(rng, decades, 2 * unit**2, 2 * unit**2, rows=rows)

    return draw


def _sum_rate(p: Any, d: dict) -> tuple:
    p = p / d["unit"]
    return -jnp.log2(1 + p / (d["noise"] + p.sum() - p)).sum(), [1 - p.sum()]


def _draw_sum_rate(links: int) -> Callable:
    """Equal powers are a saddle. The best is one link alone."""

    def draw(rng: Generator, decades: float) -> tuple:
        noise, unit = _powers(rng, -4, -1), _powers(rng, -6, 6)
        rate = np.log2(1 + 1 / noise)
        start = np.full(links, unit * rng.choice([1, rng.random()]) / links)
        return start, _known(rng, decades, -rate, rate, noise=noise, unit=unit)

    return draw


def _power_control(p: Any, d: dict) -> tuple:
    return p.sum(), [p - d["coupling"] * jnp.roll(p, 1) - d["noise"]]


def _draw_power_control(rng: Generator, decades: float) -> tuple:
    """On the edge of feasibility, where the multipliers are huge."""
    gap, noise = 2.0 ** -rng.integers(1, 2.2 * decades), _powers(rng, -8, 3)
    least, start = 3 * noise / gap, noise * _powers(rng, -1, 1, 3)
    return start, _known(rng, decades, least, least, coupling=1 - gap, noise=noise)


FAMILIES = {
    "stiff": Family(_stiff, _draw_stiff(6)),
    "stiff, 50 variables": Family(_stiff, _draw_stiff(50)),
    "curved valley": Family(_valley, _draw_valley),
    "quadratic program": Family(_program, _draw_program(False), (0, None)),
    "linear program": Family(_program, _draw_program(True), (0, None)),
    "geometric program": Family(_geometric, _draw_geometric, (0, None)),
    "null steering": Family(_nulls, _draw_nulls(8, 2)),
    "null steering, 32 antennas": Family(_nulls, _draw_nulls(32, 6)),
    "drone": Family(_drone, _draw_drone),
    "multicast saddle": Family(_multicast, _draw_multicast(2)),
    "multicast saddle, 16 antennas": Family(_multicast, _draw_multicast(16)),
    "sum rate saddle": Family(_sum_rate, _draw_sum_rate(3), (0, None)),
    "power control": Family(_power_control, _draw_power_control),
}
