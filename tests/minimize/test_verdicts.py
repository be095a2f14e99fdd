"""`converged` is a promise, and every other ending is called what it is."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import slow_but

import jaxoutage as jo
from experiments.verdicts.families import FAMILIES
from experiments.verdicts.tally import tally
from jaxoutage import Status


@pytest.mark.parametrize(
    "name", slow_but(FAMILIES, "null steering", "multicast saddle", "quadratic program")
)
def test_no_false_verdict_in_random_units_stiffness_and_offsets(name):
    counted = tally(FAMILIES[name], 100, "float64")
    assert not counted.is_false.any() and counted.is_solved.mean() >= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stiff", "multicast saddle", "quadratic program"])
def test_no_false_verdict_in_single_precision(name):
    counted = tally(FAMILIES[name], 100, "float32")
    assert not counted.is_false.any() and counted.is_solved.mean() >= 0.9


def by_case(cases):
    """One program for all cases of two variables and three constraints, chosen by the data."""

    def problem(x, number):
        def branch(case):
            def results(x):
                objective, constraints = case(*x)
                return objective + 0.0 * x[0], jnp.array([*constraints, 1.0, 1.0, 1.0, 1.0][:4])

            return results

        return lax.switch(number, [branch(case[0]) for case in cases.values()], x)

    starts = np.array([case[1] for case in cases.values()], float)
    with warnings.catch_warnings(action="ignore"):
        found = jo.minimize(problem, starts, np.arange(len(cases)))
    return dict(zip(cases, found, strict=True))


def valley(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


# The problem, the start, and the optimum's value or the status.
CASES = {
    "drone": (lambda p, x: (p, [p * 1e8 / (100**2 + (x - 100) ** 2) - 10]), (1e-3, 0), 1e-3),
    "stiff": (lambda x, y: (1e9 * (x - 1) ** 2 + (y - 1) ** 2, []), (3, 2), 0.0),
    "valley": (lambda x, y: (valley(x, y), []), (-1.2, 1), 0.0),
    "raised valley": (lambda x, y: (1e8 + valley(x, y), []), (-1.2, 1), 1e8),
    "two links": (
        lambda p, q: (-jnp.log2((1 + p / (0.01 + q)) * (1 + q / (0.01 + p))), [p, q, 1 - p - q]),
        (0.5, 0.5),
        -np.log2(101),
    ),
    "start at a saddle": (lambda x, y: (x**2 - y**2 + y**4, []), (0, 0), -0.25),
    "stiff saddle": (lambda x, y: (1e8 * x**2 - y**2 + y**4, []), (1, 0), -0.25),
    "start at the optimum": (lambda x, y: (x**2 + y**2, []), (0, 0), 0.0),
    "optimum at zero": (lambda x, y: (x**2 + 3 * y**4, []), (1, 2), 0.0),
    "unused variable": (lambda x, y: ((x - 2) ** 2 + 1, []), (1, 0), 1.0),
    "inflection": (lambda x, y: (x**3 + y**2, [x + 1]), (0, 0), -1.0),
    "huge multipliers": (
        lambda p, q: (p + q, [p - 0.999999 * q - 1, q - 0.999999 * p - 1]),
        (1, 1),
        2e6,
    ),
    "cusp": (
        lambda x, y: (jnp.sqrt(y), [y - (2 * x) ** 3, y - (1 - x) ** 3]),
        (0, 5),
        np.sqrt(8 / 27),
    ),
    "pole": (lambda x, y: (-1 / (x**2 + y**2), []), (1, 2), Status.UNBOUNDED),
    "logarithm": (lambda x, y: (jnp.log(x**2 + y**2), []), (1, 2), Status.UNBOUNDED),
    "pole off zero": (
        lambda x, y: (jnp.log((x - 3) ** 2 + (y - 1) ** 2), []),
        (1, 2),
        Status.UNBOUNDED,
    ),
    "slowly unbounded": (lambda x, y: (-jnp.log(x**2 + y**2), []), (1, 2), Status.UNBOUNDED),
    "ray": (lambda x, y: (-x - y, [x - y, y]), (1, 2), Status.UNBOUNDED),
    "never reached": (lambda x, y: (1 + 1 / (x**2 + y**2), []), (1, 2), Status.STALLED),
    "too much interference": (
        lambda p, q: (p + q, [p - 2 * q - 1, q - 2 * p - 1, p, q]),
        (1, 1),
        Status.INFEASIBLE,
    ),
    "constant": (lambda x, y: (3.0, []), (1, 2), Status.NO_SLOPE),
    "corner": (lambda x, y: (abs(x - y) + 0.1 * (x + y - 3) ** 2 + 1, []), (0.3, 0.1), None),
    "two inequalities": (lambda x, y: (x**2 + y**2, [x - 1, 1 - x]), (3, 2), None),
}


@pytest.fixture(scope="module")
def ended():
    return by_case(CASES)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[2] is not None])
def test_known_endings(ended, name):
    found, expected = ended[name], CASES[name][2]
    assert found.status == (expected if isinstance(expected, Status) else Status.CONVERGED)
    if found.converged:
        np.testing.assert_allclose(found.value, expected, rtol=1e-6, atol=1e-12)


def test_a_constant_added_does_not_move_the_answer(ended):
    np.testing.assert_allclose(ended["raised valley"].x, ended["valley"].x, atol=1e-6)


def test_problems_that_are_badly_stated_are_solved_or_told_the_cure(ended):
    for name, cure in [("corner", "corner"), ("two inequalities", "jaxoutage.equal")]:
        found = ended[name]
        assert abs(found.value - 1) < 1e-6 if found.converged else cure in found.message


@pytest.mark.slow
def test_a_stiff_problem_in_single_precision(float32):
    def stiff(x, weight):
        return weight * (x[0] - 1) ** 2 + (x[1] - 1) ** 2, []

    found = jo.minimize(stiff, np.full((2, 2), [3.0, 2.0]), np.array([1e5, 1e9]))
    assert found.converged.all() and np.all(found.value < 1e-4)


def least_power(w, h):
    return jnp.sum(abs(w) ** 2), [abs(h @ w) ** 2 - 1]


def test_starts_that_are_all_alike_or_real_for_complex_beams_get_a_warning():
    rng = np.random.default_rng(0)
    h = rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))
    with pytest.warns(RuntimeWarning) as caught:
        jo.minimize(least_power, lambda key, h: rng.normal(size=3), h, starts=3)
    assert "ignores its key" in str(caught[0].message) and "add 0j" in str(caught[1].message)
    with warnings.catch_warnings(action="error"):  # nothing is gained on a real channel
        jo.minimize(least_power, lambda key, h: rng.normal(size=3), h.real + 0j)
