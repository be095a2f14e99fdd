"""Checks of the laws of an SINR and a power, from zero noise to all but known channels."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxoutage as jo
from experiments.reference_values import gaussian_log_tails
from experiments.stress import inputs
from experiments.stress.compiling import run_once
from experiments.stress.verdict import Verdict, accuracy, between

_EXACT_CASES = 60


class Receivers(NamedTuple):
    """Each hears y ~ CN(mean, cov), and wants stream 0."""

    mean: np.ndarray
    cov: np.ndarray
    weights: np.ndarray
    noise: np.ndarray

    def law(self, kind: str) -> Any:
        y = jo.Gaussian(self.mean, self.cov)
        return (
            y.sinr(0, self.weights, noise_var=self.noise)
            if kind == "sinr"
            else y.power(self.weights)
        )


def laws(rng: np.random.Generator, count: int, streams: int, kind: str) -> Iterator[Verdict]:
    """Nothing is NaN, the tails sum to 1, and p lies between the tails beside its quantile."""
    dtype, (receivers, settings) = jax.numpy.result_type(float), _receivers(rng, count, streams)
    law, p = receivers.law(kind), inputs.probabilities(rng, count, dtype)
    for inverse, tail in ((law.ppf, law.logcdf), (law.isf, law.logsf)):
        x = np.asarray(inverse(p))
        excess = between(np.log(p), *(np.asarray(tail(y)) for y in _nearby(np.nan_to_num(x))))
        excess = np.where(np.isnan(x), np.nan, np.where((x > 0) & (x < np.inf), excess, 0))
        yield Verdict(inverse.__name__, excess, (settings, p, x))

    x = _thresholds(rng, np.nan_to_num(x), dtype)
    logs = np.asarray(law.logsf(x)), np.asarray(law.logcdf(x))
    yield Verdict("sf + cdf", abs(np.logaddexp(*logs)) / accuracy(dtype), (settings, x, *logs))
    for method, first in (("cdf", x), ("isf", p)):
        slopes = run_once(partial(_gradient, kind, method), receivers, first)
        bad = sum(np.isnan(y).reshape(count, -1).any(1) for y in slopes)
        yield Verdict.unless(f"gradient of {method}", bad == 0, (settings, first))


def laws_exactly(
    rng: np.random.Generator, count: int, streams: int, kind: str
) -> Iterator[Verdict]:
    """The log tails in 200-bit arithmetic lie between ours a few floats either side.

    The covariances are of full rank. Far out in the tail of a singular one, its rounding decides.
    """
    count, dtype = min(count, _EXACT_CASES), jax.numpy.result_type(float)
    receivers, settings = _receivers(rng, count, streams, singular=False)
    law, p = receivers.law(kind), inputs.probabilities(rng, count, dtype) ** 0.5
    x = np.where(rng.random(count) < 0.5, law.ppf(p), law.isf(p))
    yield Verdict.unless("quantile", ~np.isnan(x), (settings, p))
    usable = np.flatnonzero((x > 0) & (x < np.inf))

    def exact(case: int) -> tuple[float, ...]:
        mean, cov, weights, noise, y = (field[case].astype(complex) for field in (*receivers, x))
        if kind == "power":
            return gaussian_log_tails(y.real, mean, cov, weights.real)
        return gaussian_log_tails((y * noise).real, mean, cov, np.r_[1, -y * weights[1:]].real)

    for tail, target in zip(
        (law.logsf, law.logcdf), np.array([*map(exact, usable)]).T, strict=True
    ):
        excess = between(target, *(np.asarray(tail(y))[usable] for y in _nearby(np.nan_to_num(x))))
        yield Verdict(f"exact {tail.__name__}", excess, (settings[usable], x[usable], target))


def rayleigh(rng: np.random.Generator, count: int, streams: int, kind: str) -> Iterator[Verdict]:
    """Independent streams with no mean have a closed form, which we follow to the floats' ends."""
    dtype = jax.numpy.result_type(float)
    decades = inputs.decades_in(dtype)
    var = (
        10 ** rng.uniform(-3, 0, (count, streams)) * 10 ** rng.uniform(-9, 3, (count, 1))
    ).astype(dtype)
    noise = (var[:, 0] * 10 ** rng.uniform(-8, 3, count)).astype(dtype)
    noise *= (streams == 1) | (rng.random(count) < 0.5)
    x = inputs.representable(10 ** (rng.uniform(-0.8, 1, count) * decades), dtype)

    def log_sf(x: Any, var: Any) -> Any:
        return jo.Gaussian(np.zeros(streams), var=var).sinr(0, noise_var=noise).logsf(x)

    def with_slopes(x: Any, var: Any) -> Any:
        value, pullback = jax.vjp(log_sf, x, var)
        by_x, by_var = pullback(jax.numpy.ones_like(value))
        return value, by_x * x, by_var[:, 0] * var[:, 0]

    wide = x.astype(np.longdouble) / var[:, 0]
    ratios, level = wide[:, None] * var[:, 1:], wide * noise
    value, slope = -level - np.log1p(ratios).sum(1), -level - (ratios / (1 + ratios)).sum(1)
    usable = (level < np.finfo(dtype).max ** 0.5) & (value < -(np.finfo(dtype).tiny ** 0.8))
    names, found = ("logsf", "slope in x", "slope in var"), run_once(with_slopes, x, var)
    for name, ours, exact in zip(names, found, (value, slope, -slope), strict=True):
        excess = abs(ours / exact - 1) / (10 * accuracy(dtype))
        yield Verdict(
            name, np.where(usable, excess, np.isnan(ours) * 2.0), (x, var, noise, ours, exact)
        )


def _receivers(
    rng: np.random.Generator, count: int, streams: int, singular: bool = True
) -> tuple[Receivers, np.ndarray]:
    """Random receivers, and for each: log₁₀ of its gain, SNR and K factor, and its antennas."""

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(count, *shape, 2)).view(complex)[..., 0]

    def kept(share: float, *shape: int) -> np.ndarray:
        return rng.random((count, *shape)) < (share if singular else 1)

    gain, snr, k_factor = (rng.uniform(*span, count) for span in ((-14, 6), (-3, 10), (-2, 14)))
    most = 3 * streams
    antennas = np.where(kept(0.5) & singular, rng.integers(1, most, count), most)
    beams = normal(most, streams) * (np.arange(most) < antennas[:, None])[..., None]
    beams *= (10 ** rng.uniform(-0.5, 0.5, (count, streams)) * kept(0.9, streams))[:, None]
    mean = (normal(1, most) @ beams)[:, 0] * (10 ** (gain / 2) * (rng.random(count) < 0.8))[:, None]
    spread = beams * kept(0.9, 1, streams)  # some amplitudes are known
    cov = spread.mT @ spread.conj() * (10 ** (gain - k_factor))[:, None, None]
    weights = np.where(kept(0.7, streams), 1, rng.choice([0, 0.01], (count, streams)))
    noise = 10 ** (gain - snr) * (rng.random(count) < 0.6)
    real, wide = jax.numpy.result_type(float), jax.numpy.result_type(complex)
    found = Receivers(mean.astype(wide), cov.astype(wide), weights.astype(real), noise.astype(real))
    snr = np.where(noise > 0, snr, np.inf)
    return found, np.stack([gain, snr, k_factor, antennas], 1).round(1)


def _thresholds(rng: np.random.Generator, quantiles: np.ndarray, dtype: Any) -> np.ndarray:
    """At quantiles, near them, and anywhere at all."""
    count, decades = len(quantiles), inputs.decades_in(dtype)
    near = quantiles * 10 ** (rng.normal(size=count) * rng.choice([0, 1e-6, 0.1, 3], count))
    anywhere = 10 ** rng.uniform(-decades, decades, count)
    return inputs.representable(np.where(rng.random(count) < 0.5, near, anywhere), dtype)


def _nearby(x: np.ndarray) -> list[np.ndarray]:
    limits = np.finfo(x.dtype)
    step = 256 * limits.eps * x.astype(np.longdouble) + 2 * limits.tiny
    return [(x + side * step).astype(x.dtype) for side in (-1, 1)]


def _gradient(kind: str, method: str, receivers: Receivers, first: np.ndarray) -> Any:
    def value(mean: Any, cov: Any, noise: Any) -> Any:
        law = receivers._replace(mean=mean, cov=cov, noise=noise).law(kind)
        return getattr(law, method)(first)

    found, pullback = jax.vjp(value, receivers.mean, receivers.cov, receivers.noise)
    return found, *pullback(jax.numpy.ones_like(found))
