"""The usual answer to least power under outage targets, as a peer.

Each outage constraint gives way to a Bernstein-type bound, and each beam's outer product to any
positive semidefinite matrix (Wang, So, Chang, Ma and Chi, "Outage Constrained Robust Transmit
Optimization for Multiuser MISO Downlinks"). It covers one base station and users of one antenna.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Relaxed(NamedTuple):
    beams: np.ndarray  # [streams, Nt], or NaN if it failed or is not of rank one
    solver_seconds: float


def least_power(
    estimate: np.ndarray,
    covariance: np.ndarray,
    noise_var: np.ndarray,
    sinr: float,
    eps: float,
    streams: np.ndarray | None = None,
) -> Relaxed:
    """User k hears (estimate[k] + e) @ v, where E eᴴe = covariance[k], and wants `streams[k]`.

    By default each user has a stream of its own.
    """
    users, antennas = estimate.shape
    streams = np.arange(users) if streams is None else streams
    outers = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(streams.max() + 1)]
    constraints = [outer >> 0 for outer in outers]
    for k in range(users):
        values, basis = np.linalg.eigh(covariance[k])
        root = (basis * np.sqrt(values.clip(0))) @ basis.conj().T
        balance = (1 + 1 / sinr) * outers[streams[k]] - sum(outers)
        quadratic, linear = root @ balance @ root, root @ balance @ estimate[k].conj()
        mean = cp.real(cp.trace(quadratic) + estimate[k] @ balance @ estimate[k].conj())
        spread, floor = cp.Variable(), cp.Variable(nonneg=True)
        constraints += [
            mean - noise_var[k] >= np.sqrt(-2 * np.log(eps)) * spread - np.log(eps) * floor,
            cp.norm(cp.hstack([cp.vec(quadratic, order="F"), np.sqrt(2) * linear])) <= spread,
            floor * np.eye(antennas) + (quadratic + quadratic.H) / 2 >> 0,
        ]
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(sum(outers)))), constraints)
    failed = np.full((len(outers), antennas), np.nan, complex)
    try:
        problem.solve(solver="CLARABEL")
    except cp.SolverError:
        return Relaxed(failed, np.nan)
    seconds = problem.solver_stats.solve_time
    if problem.status not in ("optimal", "optimal_inaccurate"):
        return Relaxed(failed, seconds)
    values, bases = np.linalg.eigh(np.array([outer.value for outer in outers]))
    if (values[:, -1] / values.sum(-1)).min() < 0.99:
        return Relaxed(failed, seconds)
    return Relaxed(bases[..., -1] * np.sqrt(values[:, -1:]), seconds)
