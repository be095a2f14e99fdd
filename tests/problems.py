"""The reference problems in `reference/`, and small helpers that several test files share."""

import functools
from pathlib import Path

import jax
import numpy as np

import jaxoutage as jo

REFERENCE = Path(__file__).parent / "reference"
NAMES = ["paper_15db", "paper_25db", "poor_csi", "correlated", "path_loss", "two_streams", "wifi"]


@functools.cache
def stored(name):
    with np.load(REFERENCE / "designs" / f"{name}.npz") as archive:
        return dict(archive)


def stored_channel(name, amplitude=1.0):
    data = stored(name)
    variances = (data[field] * amplitude**2 for field in ("noise_var", "error_var"))
    return jo.Channel(data["estimate"] * amplitude, *variances, data["tx_corr"], data["rx_corr"])


def stored_beams(name, which):
    return jo.Beams(stored(name)[f"{which}_tx"], stored(name)[f"{which}_rx"])


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_correlation(rng, *shape):
    """Complex positive definite matrices [..., n, n], for shape (..., n)."""
    factor = complex_normal(rng, *shape, shape[-1])
    return factor @ factor.conj().mT / shape[-1]


def assert_simulation_confirms(channel, beams, rates, outage, samples=100_000):
    simulated = jo.simulate_outage(jax.random.key(1), channel, beams, rates, samples=samples)
    error = np.sqrt(outage * (1 - outage) / samples)
    assert np.all(abs(simulated.probability - outage) <= 4.5 * error + 1e-12)
