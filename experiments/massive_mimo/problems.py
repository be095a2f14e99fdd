"""Massive MIMO test problems and two rivals, in plain NumPy and independent of the package.

A link is a row: user k hears (estimate[k, l] + e) @ v from base station l, where E eᴴe is
cov[k, l]. The noise is 1.
"""

import numpy as np

# The cells, the users in each, the antennas, and the rate in bit/s/Hz.
PROBLEMS = {
    "massive": (1, 16, 64, 4.0),
    "crowded": (1, 32, 128, 3.0),
    "four_cells": (4, 8, 32, 2.0),
}
EPS = 0.05


def draw(
    rng: np.random.Generator,
    draws: int,
    cells: int,
    each: int,
    antennas: int,
    pilot_snr: float = 30,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """MMSE estimates [draws, K, L, N] under local scattering, their `cov`, and `serving`."""
    serving = np.repeat(np.arange(cells), each)
    links = (draws, len(serving), cells)
    gain = np.where(serving[:, None] == np.arange(cells), 1, 10 ** -rng.uniform(1, 2.5, links))
    gap = np.pi * (np.arange(antennas)[:, None] - np.arange(antennas))
    angle = rng.uniform(-1, 1, (*links, 1, 1))
    correlation = np.exp(1j * gap * np.sin(angle) - (np.deg2rad(10) * gap * np.cos(angle)) ** 2 / 2)
    values, basis = np.linalg.eigh(gain[..., None, None] * correlation)
    values = np.maximum(values, 0)
    unknown = values / (1 + pilot_snr * values)

    def with_eigenvalues(values: np.ndarray) -> np.ndarray:
        return (basis * values[..., None, :]) @ basis.conj().mT

    real, imag = (rng.standard_normal((*links, antennas, 1)) for _ in range(2))
    estimate = with_eigenvalues(np.sqrt(values - unknown)) @ (real + 1j * imag) / np.sqrt(2)
    return estimate[..., 0].conj(), with_eigenvalues(unknown), serving


def duality_directions(
    estimate: np.ndarray, cov: np.ndarray, serving: np.ndarray, sinr: float, steps: int = 30
) -> np.ndarray:
    """[K, N] for one draw: the dual uplink's MMSE filters, by the classical fixed point."""
    users = np.arange(len(serving))
    own = estimate[users, serving].conj()
    second_moments = estimate.conj()[..., :, None] * estimate[..., None, :] + cov
    powers = sinr / (abs(own) ** 2).sum(-1)
    for _ in range(steps):
        heard = np.eye(own.shape[-1]) + np.einsum("k,klij->lij", powers, second_moments)
        beams = np.linalg.solve(heard, own.T[None])[serving, :, users]
        powers = 1 / ((1 + 1 / sinr) * (own.conj() * beams).sum(-1).real)
    return beams


def least_known_power(rows: np.ndarray, sinr: float, steps: int = 300) -> float:
    """The global optimum of one cell whose channel `rows` [K, N] is known, for K ≤ N.

    It works on singular values, and so keeps its digits for nearly parallel users.
    """

    def system(beams: np.ndarray) -> np.ndarray:
        gain = abs(rows @ (beams / np.linalg.norm(beams, axis=0))) ** 2
        return np.diag(np.diag(gain) * (1 + 1 / sinr)) - gain

    beams, noise = np.linalg.pinv(rows), np.ones(len(rows))
    for _ in range(steps):
        uplink = np.linalg.solve(system(beams).T, noise)
        left, values, right = np.linalg.svd(rows * np.sqrt(uplink)[:, None], full_matrices=False)
        beams = right.conj().T @ ((values / (1 + values**2))[:, None] * left.conj().T)
    return np.linalg.solve(system(beams), noise).sum()
