"""Designs for the worst case and for the ergodic rate, each beside the field's usual method."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxoutage as jo
from experiments.benchmark.measure import Row, once
from experiments.gallery.problems import each_draw
from experiments.gallery.robust import ergodic_splitting, problems, worst_case
from experiments.gallery.signals import with_errors
from jaxoutage._numerics import compiling
from jaxoutage._numerics.packing import Packing, pack

_DRAWS, _PEER_DRAWS = 504, 27


def rows() -> Iterator[Row]:
    yield _beside_the_relaxation()
    yield _beside_a_sample_average()


def _timed(problem: Callable[..., Any], start: dict, data: dict) -> tuple[jo.Optimum, float, float]:
    """The result, the seconds for each draw once compiled, and those of the first call."""
    solve = functools.partial(jo.minimize, problem, start, data, progress=False)
    found, first_seconds = once(solve)
    return found, min(once(solve)[1] for _ in range(2)) / _DRAWS, first_seconds


def _beside_the_relaxation() -> Row:
    from experiments.gallery.robust.relaxation import least_power  # only this row needs cvxpy

    _, data = problems.new_draws(worst_case, _DRAWS)
    settings = list(itertools.product([0.04, 0.1, 0.2], [3.0, 10.0, 25.0]))
    data["radius"], data["target"] = np.resize(settings, (_DRAWS, 2)).T
    start = {"W": np.array([worst_case.start(None, d)["W"] for d in each_draw(data)])}
    found, seconds, first_seconds = _timed(worst_case.problem, start, data)
    some = list(each_draw(data))[:_PEER_DRAWS]
    bounds, peer_seconds = once(
        lambda: [least_power(d["h"], d["radius"], worst_case.NOISE_VAR, d["target"]) for d in some]
    )
    theirs, ours = np.array([x.power for x in bounds]), np.asarray(found.value)[:_PEER_DRAWS]
    solved = np.isfinite(theirs)
    excess = 10 * np.log10(ours[solved] / theirs[solved]).max()
    converged = np.sum(found.converged) / np.sum(found.feasible)
    return Row(
        "Worst-case least power, 3 users, 5 antennas",
        "S-lemma in cvxpy",
        seconds,
        peer_seconds / _PEER_DRAWS,
        first_seconds,
        f"At most {excess:.4f} dB above its bound; {converged:.0%} of the feasible converge",
        excess < 0.01 and converged > 0.9,
    )


def _beside_a_sample_average() -> Row:
    model, rng = ergodic_splitting, np.random.default_rng(1)
    start, data = problems.new_draws(model, _DRAWS)
    found, seconds, first_seconds = _timed(model.problem, start, data)
    draws = list(each_draw((start, data)))[:_PEER_DRAWS]
    draws = [(x, {"samples": with_errors(rng, d["h"], model.VAR, 1000)}) for x, d in draws]
    peer = _slsqp(model.sampled_problem, *draws[0])
    beams, peer_seconds = once(lambda: np.array([peer(*draw)["W"] for draw in draws]))
    beams /= np.linalg.norm(beams, axis=(1, 2), keepdims=True)
    both = np.array([np.asarray(found.x["W"])[:_PEER_DRAWS], beams])
    gain = np.median(np.subtract(*model.true_rate(both, data["h"][:_PEER_DRAWS])))
    return Row(
        "Rate splitting for the ergodic sum rate, 3 users, 3 antennas",
        "SLSQP on 1,000 samples",
        seconds,
        peer_seconds / _PEER_DRAWS,
        first_seconds,
        f"{gain:+.3f} bit of true rate in the median; {np.mean(found.converged):.0%} converge",
        gain >= 0,
    )


def _slsqp(problem: Callable[..., Any], x: dict, d: dict) -> Callable[[dict, dict], dict]:
    """SciPy's SLSQP on compiled values and Jacobians, for variables of size 1. It returns x."""
    variables = Packing.of(x)

    def results(vector: jax.Array, d: dict) -> tuple[jax.Array, jax.Array]:
        return (pack(problem(variables.unpack(vector), d)),) * 2

    lowered = jax.jit(jax.jacrev(results, has_aux=True)).lower(pack(x), d)
    compiled = compiling.fully(lowered, jax.devices()[0].platform, one_core=True)

    def solve(x: dict, d: dict) -> dict:
        d = jax.device_put(d)

        @functools.lru_cache(maxsize=1)  # SLSQP asks four times about each point
        def evaluate(point: bytes) -> list[np.ndarray]:
            return jax.device_get(compiled(np.frombuffer(point), d))

        def part(which: int, rows: int | slice) -> Callable[[np.ndarray], np.ndarray]:
            return lambda y: np.array(evaluate(y.tobytes())[which][rows])

        rest = slice(1, None)
        found = optimize.minimize(
            part(1, 0),
            np.asarray(pack(x)),
            jac=part(0, 0),
            constraints={"type": "ineq", "fun": part(1, rest), "jac": part(0, rest)},
            method="SLSQP",
            options={"ftol": 1e-6, "maxiter": 1000},
        )
        return variables.unpack(found.x)

    solve(x, d)  # so that packing is compiled too
    return solve
