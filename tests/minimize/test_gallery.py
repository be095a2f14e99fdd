"""`minimize` on the gallery's problems: stored answers, simulation, and the built-in downlink."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import optimized, slow_but, stored

import jaxoutage as jo
from experiments.gallery import problems, published
from experiments.gallery.models import surface
from experiments.reference_values import gaussian_log_tails
from jaxoutage import Status

ROOT = Path(__file__).parents[2]
NAMES = slow_but(problems.MODELS, "surface")


@functools.cache
def solved(name):
    draws = problems.stored_draws(name)
    if name == "surface":
        return draws, jo.minimize(surface.problem, draws.start, draws.data)
    with optimized():
        return draws, problems.solve(name, draws.start, draws.data)


@pytest.mark.parametrize("name", NAMES)
def test_reaches_the_best_known(name):
    draws, found = solved(name)
    best, known = problems.best_of_starts(found), np.isfinite(draws.objective)
    excess = (best[known] - draws.objective[known]) / abs(draws.objective[known])
    assert excess.mean() < 1e-3 and excess.max() < (0.02 if name == "hybrid" else 1e-3)
    # The phase shifters have long, nearly flat valleys, in which some starts run out of steps.
    endings = {Status.CONVERGED, Status.STEP_LIMIT} if name == "hybrid" else {Status.CONVERGED}
    assert set(np.asarray(found.status)[np.asarray(found.feasible)]) <= endings


@pytest.mark.parametrize("name", NAMES)
def test_simulation_confirms_every_feasible_answer(name):
    (draws, found), eps, samples = solved(name), problems.MODELS[name].EPS, 20_000
    outages = problems.simulated_outages(name, found, draws.data, samples)
    excess = (outages - eps) / np.sqrt(eps * (1 - eps) / samples)
    # At an optimum some outage is at its limit, and none is beyond.
    assert np.all(abs(excess.max(1)) < 4.5)


def test_high_precision_arithmetic_confirms_the_surface():
    draws, found = solved("surface")
    for x, d in list(problems.each_draw((found.x, draws.data)))[::8]:
        mean = (d["direct"] + np.exp(1j * x["phase"]) @ d["cascade"]) @ x["W"]
        for user, weights in enumerate([[1 / 3, -1], [-1, 1 / 3]]):
            cov = 6 * d["var"][user] * x["W"].T @ x["W"].conj()
            outage = np.exp(float(gaussian_log_tails(1e-11, mean[user], cov, weights)[1]))
            assert 0.05 - 1e-5 < outage <= 0.05


@pytest.mark.parametrize("size", [1e-4, 1e-2, 1e3, 1e6])
def test_beams_may_start_far_too_weak_or_too_strong(size):
    draws, found = solved("surface")
    again = jo.minimize(surface.problem, draws.start | {"W": size * draws.start["W"]}, draws.data)
    assert again.converged.all()
    np.testing.assert_allclose(*map(problems.best_of_starts, (again, found)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.xfail(reason="few starts converge, and a new search gains 7% on one of those")
def test_hybrid_beams_that_start_120_db_too_strong_converge_only_at_an_optimum():
    draws, _ = solved("hybrid")
    with optimized():
        found = problems.solve(
            "hybrid", draws.start | {"digital": 1e6 * draws.start["digital"]}, draws.data
        )
        again = problems.solve("hybrid", found.x, draws.data)
    assert found.converged.mean() > 0.5
    np.testing.assert_allclose(
        again[found.converged].value, found[found.converged].value, rtol=1e-4
    )


@pytest.mark.slow
def test_a_search_that_is_long_outside_does_not_call_the_problem_infeasible():
    start, data = jax.tree.map(lambda x: x[4:6], problems.new_draws("cell_free", 24, seed=5))
    with optimized():
        assert jo.minimize(problems.MODELS["cell_free"].problem, start, data).converged.all()


def by_gaussian(W, d):
    sinr = (jo.Gaussian(d["h"], d["cov"]) @ W).sinr(np.arange(W.shape[1]), noise_var=d["noise"])
    return jnp.sum(abs(W) ** 2), [sinr.ppf(d["eps"]) / (2 ** d["rate"] - 1) - 1]


def by_channel(W, d):
    beams = jo.Beams(W.T[..., None], np.ones((W.shape[1], 1, 1)))
    return jnp.sum(abs(W) ** 2), [jo.outage_rate(d["channel"], beams, d["eps"]) - d["rate"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problem"), [("small", by_gaussian), ("reliable", by_gaussian), ("small", by_channel)]
)
def test_the_restated_downlink_needs_the_same_power(name, problem):
    known = stored(name, "downlinks")
    h, noise = known["estimate"][:, :, 0, 0], known["noise_var"]
    error_var, tx_corr = known["error_var"][..., 0], known["tx_corr"][:, :, 0]
    channel = jo.Channel.downlink(h, noise, error_var, tx_corr)
    data = {field: np.full(len(h), known[field]) for field in ("eps", "rate")}
    if problem is by_channel:
        data |= {"channel": channel}
    else:
        cov = np.asarray(channel.error_var)[..., None] * tx_corr.conj()
        data |= {"h": h, "cov": cov, "noise": channel.noise_var}
    found = jo.minimize(problem, np.linalg.pinv(h), data)
    # The stored powers are those that minimize_power is tested against.
    solvable = np.isfinite(known["least_power"])
    np.testing.assert_array_equal(found.feasible, solvable)
    ratio = np.asarray(found.value)[solvable] / known["least_power"][solvable]
    assert np.all(abs(10 * np.log10(ratio)) < 0.01)


@pytest.mark.slow
def test_the_published_figures_are_met():
    with optimized():
        mean, error = published.in_dbm(published.surface_powers(200))
        rates = published.joint_outage_rates(200).to_dataset("algorithm")
    assert np.all(mean < published.SURFACE_DBM + 3 * error)
    assert np.all(mean > published.SURFACE_DBM - 1)
    assert np.all(rates["free"] >= rates["fixed"])
    error = rates["fixed"].std() / np.sqrt(200)
    assert rates["fixed"].mean() > published.JOINT_OUTAGE_MBITS - 3 * error


def test_the_manual_quotes_the_code_that_is_tested():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    quotations = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    files = [*ROOT.glob("experiments/gallery/**/*.py"), ROOT / "experiments/downlink/bernstein.py"]
    sources = [re.sub(r"\s+", " ", path.read_text(encoding="utf-8")) for path in files]
    assert len(quotations) > len(set(problems.MODELS.values()))
    for quotation in quotations:
        assert any(re.sub(r"\s+", " ", quotation).strip() in source for source in sources)
