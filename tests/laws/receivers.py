"""Receivers of three streams, all of one shape so that the tests share their programs."""

import functools

import numpy as np
from problems import complex_normal, random_correlation

import jaxoutage as jo
from experiments.reference_values import gaussian_log_tails

NAMES = [
    "general",
    "small errors",
    "no estimate",
    "two antennas",  # the covariance has rank 2, and the SINR has a ceiling
    "rank one",
    "orthonormal beams",  # repeated eigenvalues
    "zero beam",
    "cancelled stream",
    "no noise",
    "known signal",
]
ROW = {name: number for number, name in enumerate(NAMES)}


@functools.cache
def _parameters():
    rng, count = np.random.default_rng(0), len(NAMES)
    mean, beams = complex_normal(rng, count, 3), complex_normal(rng, count, 3, 3)
    root = 0.4 * np.linalg.cholesky(random_correlation(rng, count, 3))
    weights, noise = rng.uniform(0.2, 1.5, (count, 3)), rng.uniform(0.1, 0.3, count)
    signal = np.arange(count) % 3
    root[ROW["small errors"]] *= 0.02
    mean[ROW["no estimate"]] = 0
    beams[ROW["two antennas"], 2] = 0
    root[ROW["rank one"], :, 1:] = 0
    row = ROW["orthonormal beams"]
    root[row], beams[row], weights[row] = 0.3 * np.eye(3), np.linalg.qr(beams[row])[0], 1
    beams[ROW["zero beam"], :, 1] = 0
    weights[ROW["cancelled stream"], 0] = 0
    noise[ROW["no noise"]] = 0
    root[ROW["known signal"], 0], beams[ROW["known signal"], 1:, 0] = 0, 0
    return {"mean": mean, "root": root, "W": beams, "weights": weights, "noise": noise}, signal


def parameters():
    return {name: value.copy() for name, value in _parameters()[0].items()}


SIGNAL = _parameters()[1]


def heard(point):
    return jo.Gaussian(point["mean"], point["root"] @ point["root"].conj().mT)[:, None] @ point["W"]


def law(kind, point):
    y = heard(point)[:, 0]
    if kind == "power":
        return y.power(point["weights"])
    return y.sinr(SIGNAL, point["weights"], noise_var=point["noise"])


def exact_log_tails(kind, point, row, x):
    """log sf and log cdf in 200-bit arithmetic, with the moments written out from the model."""
    mean, root, beams, weights, noise = (point[name][row] for name in parameters())
    factor = beams.T @ root
    moments = mean @ beams, factor @ factor.conj().T
    if kind == "power":
        return gaussian_log_tails(x, *moments, weights)
    diagonal = np.where(np.arange(3) == SIGNAL[row], 1, -x * weights)
    return gaussian_log_tails(x * noise, *moments, diagonal)
