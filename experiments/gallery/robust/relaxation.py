"""The field's usual answer to least power under bounded errors: the S-lemma, relaxed, in cvxpy.

User k receives (estimate[k] + e) @ w, for any row e of norm at most `radius`. The relaxed power
is a lower bound on every design's, and is the global optimum where the matrices have rank one.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Bound(NamedTuple):
    power: float = np.inf
    share: float = np.nan  # the least share of a relaxed matrix that is in its top eigenvalue
    solver_seconds: float = np.nan


def least_power(estimate: np.ndarray, radius: float, noise_var: float, sinr: float) -> Bound:
    users, antennas = estimate.shape
    outers = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(users)]
    multiplier = cp.Variable(users, nonneg=True)
    constraints = [outer >> 0 for outer in outers]
    noise, ball = np.diag([0] * antennas + [noise_var]), np.diag([1] * antennas + [-(radius**2)])
    for k in range(users):
        rows = np.r_[np.eye(antennas), estimate[k][None]]
        margin = rows @ ((1 + 1 / sinr) * outers[k] - sum(outers)) @ rows.conj().T - noise
        constraints.append(margin + multiplier[k] * ball >> 0)
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(sum(outers)))), constraints)
    try:
        problem.solve(solver="CLARABEL")
    except cp.SolverError:
        return Bound()
    if problem.status not in ("optimal", "optimal_inaccurate"):
        return Bound()
    values = np.linalg.eigvalsh(np.array([outer.value for outer in outers]))
    share = (values[:, -1] / values.sum(-1)).min()
    return Bound(problem.value, share, problem.solver_stats.solve_time)
