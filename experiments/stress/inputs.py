"""Random forms, thresholds and probabilities. All are normal floats of the type asked for."""

from typing import Any

import numpy as np

Form = tuple[np.ndarray, np.ndarray]


def forms(rng: np.random.Generator, count: int, size: int, indefinite: bool, dtype: Any) -> Form:
    """Up to `size` terms of any scale, any ratio of weights, and noncentralities up to 1e14."""
    decades, shape = decades_in(dtype), (count, size)

    def each(*choices: float) -> np.ndarray:
        return rng.choice(choices, (count, 1))

    top = rng.uniform(-decades, decades, (count, 1)) * each(0, 0.3, 1)
    weights = top - each(0, 0.01, 1, 6, 20, 2 * decades) * rng.random(shape)
    noncentralities = each(-10, -1, 0, 1, 2, 4, 8, 14) - each(1, 3, 14) * rng.random(shape)
    powers = 10 ** np.minimum(weights + noncentralities, decades - np.log10(size))
    powers *= rng.random(shape) < each(0, 0.5, 1, 1)
    weights = 10 ** np.minimum(weights, decades) * (rng.random(shape) < each(0.7, 1, 1, 1))
    present = np.arange(size) < np.ceil(size ** np.minimum(rng.uniform(-0.1, 1.5, (count, 1)), 1))
    signs = present * np.where(indefinite & (rng.random(shape) < each(0.1, 0.5, 0.9)), -1, 1)
    return representable(signs * weights, dtype), representable(signs * powers, dtype)


def thresholds(rng: np.random.Generator, form: Form) -> np.ndarray:
    """In the body, far out on both sides, beside the constant terms, and anywhere at all."""
    weights, powers = (field.astype(np.longdouble) for field in form)
    count, decades = len(weights), decades_in(form[0].dtype)
    mean, spread = (weights + powers).sum(1), np.sqrt((weights * (weights + 2 * powers)).sum(1))
    constant, side = (powers * (weights == 0)).sum(1), rng.choice([-1, 1], count)
    outwards = np.where((weights < 0).any(1), side, 1)
    choices = [
        mean + spread * rng.normal(size=count) * 2,
        mean + side * spread * 10 ** rng.uniform(0, 3, count),
        mean + outwards * spread * 10 ** rng.uniform(0, decades, count),
        constant + (mean - constant) * 10 ** -rng.exponential(3, count),
        constant + outwards * spread * 10 ** -rng.uniform(0, decades, count),
        constant
        + outwards * 10 ** rng.uniform(-decades, decades, count) * (rng.random(count) < 0.8),
    ]
    return representable(np.choose(rng.integers(len(choices), size=count), choices), form[0].dtype)


def probabilities(rng: np.random.Generator, count: int, dtype: Any) -> np.ndarray:
    """From one half down to the smallest float."""
    decades = rng.choice([1, 8, decades_in(dtype)], count)
    return representable(np.minimum(10 ** -(decades * rng.random(count)), 0.5), dtype)


def representable(values: np.ndarray, dtype: Any) -> np.ndarray:
    limits = np.finfo(dtype)
    return (np.clip(values, -limits.max, limits.max) * (abs(values) >= limits.tiny)).astype(dtype)


def decades_in(dtype: Any) -> float:
    """From 1 down to the smallest normal float."""
    return float(-np.log10(np.finfo(dtype).tiny))
