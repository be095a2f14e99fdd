"""What the models share: random numbers, rough beams, and the SINRs of simulated channels."""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike


def complex_normal(rng: Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def with_errors(rng: Generator, estimate: np.ndarray, var: ArrayLike, samples: int) -> np.ndarray:
    """True channels [samples, ...], whose entries have independent errors of variance `var`."""
    return estimate + np.sqrt(var) * complex_normal(rng, samples, *estimate.shape)


def sinrs(heard: np.ndarray, streams: ArrayLike, noise_var: float) -> np.ndarray:
    """[..., K]: receiver k hears the amplitudes `heard[..., k, :]`, and wants `streams[k]`."""
    powers = abs(heard) ** 2
    signal = powers[..., np.arange(heard.shape[-2]), streams]
    return signal / (powers.sum(-1) - signal + noise_var)


def with_power(beams: np.ndarray, power: float) -> np.ndarray:
    return beams * np.sqrt(power) / np.linalg.norm(beams)


def zero_forcing(h: np.ndarray, loading: float) -> np.ndarray:
    """Regularised zero forcing, with a column for each row of h."""
    return h.conj().T @ np.linalg.inv(h @ h.conj().T + loading * np.eye(len(h)))


def rough_beams(rng: Generator, h: np.ndarray, loading: float) -> np.ndarray:
    """Zero forcing plus 20% of noise. `loading` is relative to the mean power of a row of h."""
    beams = zero_forcing(h, loading * np.sum(abs(h) ** 2) / len(h))
    sizes = np.sqrt(np.mean(abs(beams) ** 2, axis=0))
    return beams + 0.2 * sizes * complex_normal(rng, *beams.shape)
