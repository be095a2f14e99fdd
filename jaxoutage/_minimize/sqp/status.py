"""How a search ended, and what the user can do about it."""

import enum

RUNNING = -1


class Status(enum.IntEnum):
    """How a search of `minimize` ended. Compare `Optimum.status` with these."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    NO_SLOPE = 4
    UNBOUNDED = 5
    NAN_AT_START = 6
    NAN_SLOPE_AT_START = 7


MESSAGES = {
    Status.CONVERGED: "converged to a local optimum.",
    Status.STEP_LIMIT: (
        "feasible, but the search ran out of steps before it converged. Raise steps, or pass the "
        "result's x as the next start."
    ),
    Status.STALLED: (
        "feasible, but the search stalled and could not confirm an optimum. The problem may have "
        "a corner there, from min, max or abs: make the minimum a variable, with one constraint "
        "for each term. Its least value may be reached only at infinity: add bounds. In float32, "
        "call jaxoutage.configure() for more digits."
    ),
    Status.INFEASIBLE: (
        "infeasible: no point that meets all constraints was found, and x is the nearest miss. "
        "Relax the constraints that are missed there, or try more starts. Write an equality as "
        "jaxoutage.equal(a - b), and not as two inequalities."
    ),
    Status.NO_SLOPE: (
        "no slope to follow: a violated constraint, or the objective, is flat. A probability is "
        "flat where it is 0 or 1, so constrain a quantile (ppf or isf) in place of cdf or sf. "
        "Start from beams that are not zero."
    ),
    Status.UNBOUNDED: (
        "unbounded: the objective kept falling as x ran off to infinity, or to a pole. Add the "
        "missing constraint, such as a power budget, and check the signs: the objective is "
        "minimised, and each constraint must be at least 0."
    ),
    Status.NAN_AT_START: (
        "the problem is NaN or infinite at the start. Look for NaN in data or start, and call "
        "problem(x, d) on that draw to find a log(0), a 0/0 or the root of a negative number."
    ),
    Status.NAN_SLOPE_AT_START: (
        "the problem's gradient is NaN or infinite at the start. sqrt and norm have no derivative "
        "at 0: start away from 0, or use the squared norm."
    ),
}
