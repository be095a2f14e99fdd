"""Checks of outages and rates, from hopeless channels to all but known ones."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxoutage as jo
from experiments.stress.compiling import run_once
from experiments.stress.verdict import Verdict, accuracy, between

# serving, transmitters, transmit antennas
LAYOUTS = {"links": ((0, 1, 2), 3, 2), "cells": ((0, 0, 0, 1), 2, 2), "downlink": ((0,) * 3, 1, 4)}


def outages(rng: np.random.Generator, count: int, layout: str, signal: str) -> Iterator[Verdict]:
    """All values and gradients are finite, and ε lies between the outages beside its rate."""
    dtype, users = jax.numpy.result_type(float), len(LAYOUTS[layout][0])
    draws = -(-count // users)
    channel, beams, settings = _problems(rng, draws, layout, signal)
    rate = 10 ** rng.uniform(-8, 2, (draws, users, 1)).astype(dtype)
    eps = (10 ** -(rng.choice([1, 12], rate.shape) * rng.uniform(1e-3, 1, rate.shape))).astype(
        dtype
    )

    def case(target: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.repeat(settings, users, 0), target.ravel()

    for function, target in ((jo.outage_probability, rate), (jo.outage_rate, eps)):
        value, slopes = run_once(partial(_with_gradient, function), channel, beams, target)
        good = np.isfinite(value + slopes[:, None, None]) & (value >= 0)
        yield Verdict.unless(f"{function.__name__} and gradient", good.ravel(), case(target))

    # Amplitudes round relative to the signal's, so a high SINR moves by more than its own rounding.
    step = np.finfo(dtype).eps * (64 + 4 * np.exp2(value / 2)) * np.minimum(value, 1 + value / 8)
    sides = (np.nan_to_num(value + step * side).clip(0).astype(dtype) for side in (-1, 1))
    logs = [np.asarray(jo.log_outage_probability(channel, beams, side)) for side in sides]
    excess = np.where(value > 0, between(np.log(eps), *logs), 0)
    yield Verdict("outage at its rate", excess.ravel(), (*case(eps), value.ravel()))


def without_noise(
    rng: np.random.Generator, count: int, layout: str, signal: str
) -> Iterator[Verdict]:
    """From the smallest rates to the largest, outage never falls, and its gradient is finite."""
    dtype, users = jax.numpy.result_type(float), len(LAYOUTS[layout][0])
    draws, limits = -(-count // users), np.finfo(dtype)
    channel, beams, settings = _problems(rng, draws, layout, signal)
    channel = dataclasses.replace(channel, noise_var=0 * np.asarray(channel.noise_var))
    shape = (draws, users, 1)
    small, large = (
        limits.tiny ** rng.uniform(0, 0.99, shape),
        rng.uniform(0, 1.2 * limits.maxexp, shape),
    )
    rate = np.where(rng.random(shape) < 0.5, small, large).astype(dtype)
    case = np.repeat(settings, users, 0), rate.ravel()
    value, slopes = run_once(partial(_with_gradient, jo.outage_probability), channel, beams, rate)
    good = np.isfinite(slopes[:, None, None]) & (value >= 0) & (value <= 1)
    yield Verdict.unless("outage_probability and gradient", good.ravel(), case)
    lower, higher = (
        np.asarray(jo.log_outage_probability(channel, beams, k * rate)) for k in (1, 2)
    )
    good = higher >= lower * (1 + accuracy(dtype)) - accuracy(dtype)
    yield Verdict.unless(
        "rising with the rate", good.ravel(), (*case, lower.ravel(), higher.ravel())
    )


def turned(rng: np.random.Generator, count: int, layout: str, signal: str) -> Iterator[Verdict]:
    """Rates of sparse problems stay when the antennas' basis turns their zeros into rounding."""
    serving, cells, antennas = LAYOUTS[layout]
    users = len(serving)
    draws = -(-count // users)

    def sparse(*shape: int) -> np.ndarray:
        return rng.choice([0, 0, 0, 1, 1, -1, 1j, 2], (draws, *shape))

    estimate, tx = sparse(users, cells, 1, antennas), sparse(users, antennas, 1)
    spectrum = abs(sparse(users, cells, 1, antennas))
    eps = rng.choice([1e-3, 0.1, 0.9], (draws, users, 1))

    basis = np.linalg.qr(rng.normal(size=(draws, antennas, antennas, 2)).view(complex)[..., 0])[0]
    bases = np.stack(np.broadcast_arrays(np.eye(antennas), basis))[:, :, None]
    links = bases[:, :, None]
    fields = estimate @ links.conj().mT, 0.1, 0.13, (links * spectrum) @ links.conj().mT
    channel = jo.Channel(*fields, serving=serving, signal=signal)
    rates = run_once(jo.outage_rate, channel, jo.Beams(bases @ tx, np.ones((users, 1, 1))), eps)
    # A variance of one rounding, in place of none, moves a rate by its square root.
    allowed = 64 * np.sqrt(np.finfo(rates.dtype).eps)
    excess = abs(rates[0] - rates[1]).ravel() / allowed
    yield Verdict("outage_rate", excess, (eps.ravel(), rates[0].ravel(), rates[1].ravel()))


def _problems(
    rng: np.random.Generator, draws: int, layout: str, signal: str
) -> tuple[jo.Channel, jo.Beams, np.ndarray]:
    serving, cells, antennas = LAYOUTS[layout]
    users = len(serving)

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(draws, *shape, 2)).view(complex)[..., 0]

    def each(*choices: float) -> np.ndarray:
        return rng.choice(choices, (draws, 1, 1))

    gain, snr, k_factor = (
        rng.uniform(*span, (draws, 1, 1)) for span in ((-14, 6), (-3, 10), (-2, 14))
    )
    has_estimate, rank, nulling = each(0, *[1] * 7), each(1, antennas, antennas), each(0, 1)
    links = 10 ** (gain - rng.uniform(0, 3, (draws, users, cells)))
    estimate = normal(users, cells, antennas) * np.sqrt(links * has_estimate)[..., None]
    error = links * 10**-k_factor * (rng.random(links.shape) < each(0.5, 1, 1, 1))
    factor = normal(users, cells, antennas, antennas) * (np.arange(antennas) < rank)[:, None, None]
    tx = normal(users, antennas)
    for cell in range(cells):  # zero forcing, as far as the antennas go
        nulls = np.linalg.pinv(estimate[:, :, cell]).mT
        nulls /= np.maximum(np.linalg.norm(nulls, axis=-1, keepdims=True), 1e-100)
        tx = np.where((np.equal(serving, cell)[:, None] * nulling * has_estimate) > 0, nulls, tx)
    tx *= rng.random((draws, users, 1)) < 0.95
    fields = estimate[..., None, :], 10 ** (gain - snr)[..., 0], error, factor @ factor.conj().mT
    channel = jo.Channel(*fields, serving=serving, signal=signal)
    settings = np.concatenate([gain, snr, k_factor, has_estimate, rank, nulling], 1)[..., 0]
    return channel, jo.Beams(tx[..., None], np.ones((draws, users, 1, 1))), settings.round(1)


def _with_gradient(function: Any, channel: jo.Channel, beams: jo.Beams, target: Any) -> Any:
    value, pullback = jax.vjp(lambda beams: function(channel, beams, target), beams)
    return value, abs(pullback(jax.numpy.ones_like(value))[0].tx).max((1, 2, 3))
