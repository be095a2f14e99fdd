"""The gallery's designs beyond outage converge, and keep their promises in a simulation."""

import numpy as np
import pytest
from problems import optimized

import jaxoutage as jo
from experiments.gallery.problems import each_draw
from experiments.gallery.robust import problems, worst_case

pytestmark = pytest.mark.slow


def test_the_worst_case_reaches_the_relaxations_bound_at_the_hard_case():
    relaxation = pytest.importorskip("experiments.gallery.robust.relaxation")
    start, data = problems.new_draws(worst_case, 3, radius=0.15, target=25.0)
    found = jo.minimize(worst_case.problem, start, data)
    assert np.all(found.converged)
    assert np.all(problems.simulated(worst_case, found, data, 50_000) >= 1)
    bounds = [relaxation.least_power(d["h"], 0.15, 0.1, 25).power for d in each_draw(data)]
    np.testing.assert_allclose(10 * np.log10(np.asarray(found.value) / bounds), 0, atol=0.01)


@pytest.mark.parametrize(("name", "within"), [("ergodic_splitting", 0.003), ("capacity", 0.11)])
def test_a_simulation_confirms_the_design(name, within):
    model = problems.MODELS[name]
    start, data = problems.new_draws(model, 2)
    with optimized():
        found = jo.minimize(model.problem, start, data)
    assert np.all(found.converged)
    np.testing.assert_allclose(problems.simulated(model, found, data, 100_000), 1, atol=within)
