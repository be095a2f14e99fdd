"""Each figure shows the numbers it claims to, labelled, and can be read without colour."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
import xarray
from matplotlib.figure import Figure
from small_sweep import SAMPLE, beams_of, channel_at

import jaxoutage as jo


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def results():
    return jo.load_sweep(SAMPLE)


@pytest.fixture
def powers():
    """At rate 2 the first two draws are all that both solve, and at rate 3 "old" solves none."""
    inf = np.inf
    power = xarray.DataArray(
        [
            [[1, 1, 2, 4], [1, 3, 50, inf], [10, 30, inf, inf]],
            [[2, 2, 4, 8], [10, 6, inf, 9], [inf] * 4],
        ],
        {"algorithm": ["new", "old"], "target_rate": [1.0, 2.0, 3.0]},
        ("algorithm", "target_rate", "draw"),
    )
    return xarray.Dataset({"total_power": power, "feasible": power < inf})


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def design(history, sum_rate, outage=0.1):
    history = np.array(history, float)
    ones = np.ones((len(history), 1, 1))
    beams = jo.Beams(ones[..., None], ones[..., None])
    return jo.Design(beams, ones, outage * ones, np.array(sum_rate), ones[:, 0, 0] > 0, history)


def test_rate_draws_means_and_their_bands(results, ax):
    chosen = results.sel(k_factor=100).isel(snr_db=[2, 0, 1])
    assert jo.plot.rate(chosen, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("SNR (dB)", "Sum ε-outage rate (bit/s/Hz)")
    assert (ax.get_title(), legend(ax)) == ("K factor 100, ε = 0.1", ["max_sinr", "svd"])
    means = jo.mean_interval(results.sum_rate.sel(algorithm="svd", k_factor=100, eps=0.1))
    np.testing.assert_allclose(ax.lines[1].get_xydata(), np.c_[[0, 10, 20], means.average])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.sort(np.r_[means.low, means.high]))


def test_lines_differ_without_colour(results, ax):
    jo.plot.rate(results, "k_factor", ax=ax)
    assert len({(line.get_linestyle(), line.get_marker()) for line in ax.lines}) == 6
    assert legend(ax)[1] == "max_sinr, SNR 10 dB"
    assert ax.get_xscale() == "log"


def test_an_infinite_k_factor_has_a_place(results, ax):
    jo.plot.rate(results.assign_coords(k_factor=[10, np.inf]), "k_factor", ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["10", "∞"]


def test_rate_against_a_baseline_draws_the_gain(results, ax):
    rates = results.sum_rate.sel(k_factor=10, eps=0.1)
    jo.plot.rate(rates, baseline="svd", ax=ax)
    assert ax.get_ylabel() == "Gain over svd (bit/s/Hz)"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), (rates[0] - rates[1]).mean("draw"))


def test_each_users_own_eps_labels_the_axis(results, ax):
    labelled = results.isel(snr_db=0).rename(eps="other", k_factor="eps")
    jo.plot.rate(labelled.assign_coords(eps=["0.1,0.2", "0.1"]), "eps", ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0.1,0.2", "0.1"]


def test_power_can_be_the_mean_over_the_draws_that_all_solve_at_each_point(powers, ax):
    jo.plot.power(powers, sinr=True, common=False, ax=ax)
    assert ax.get_xlabel() == "Target SINR (dB)"
    new, old = (10 ** (line.get_xydata().T / 10) for line in ax.lines)
    np.testing.assert_allclose(new, [[1, 3, 7], [2, 2, 20]])
    np.testing.assert_allclose(old[1], [4, 8, np.nan])


def test_power_against_a_baseline_is_the_mean_saving_in_decibels(powers, ax):
    jo.plot.power(powers, baseline="old", ax=ax)
    assert ax.get_ylabel() == "Power saved over old (dB)"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 10 * np.log10([2, 20**0.5, np.nan]))


def test_feasibility_has_exact_binomial_bands(powers, ax):
    jo.plot.feasibility(powers, ax=ax)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[1, 1], [2, 0.75], [3, 0]])
    ends = [scipy.stats.binomtest(hits, 4).proportion_ci() for hits in (4, 3, 0)]
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.unique(ends), rtol=1e-9)


def test_the_distribution_of_power_ends_at_the_feasible_share(powers, ax):
    jo.plot.distribution(powers.sel(algorithm="new", target_rate=3), ax=ax)
    levels, shares = ax.lines[0].get_data()
    np.testing.assert_allclose(10 ** (levels[shares == 0.5] / 10), 30)
    assert np.isinf(levels[shares > 0.5]).all()


def test_distribution_steps_through_the_sorted_draws(results, ax):
    rates = results.sum_rate.sel(algorithm="svd", snr_db=10, k_factor=10, eps=0.1)
    jo.plot.distribution(rates, ax=ax)
    expected = np.c_[np.sort(rates), np.arange(1, 21) / 20]
    np.testing.assert_allclose(ax.lines[0].get_xydata()[1:], expected)


def test_outage_passes_through_eps_at_the_designed_rate(results, ax):
    point = results.sel(algorithm="max_sinr", snr_db=20, k_factor=10, eps=0.1, draw=0)
    jo.plot.outage(channel_at(20, 10)[0], beams_of(point), ax=ax)
    assert legend(ax) == ["user 0", "user 1"]
    for line, rate in zip(ax.lines, point.rate.values.ravel(), strict=True):
        assert np.interp(rate, *line.get_data()) == pytest.approx(0.1, rel=1e-3)
        np.testing.assert_allclose(line.get_ydata()[[0, -1]], [1e-4, 0.999], rtol=1e-6)


def test_convergence_starts_at_round_zero_and_ends_soon_after_the_last_change(ax):
    climbing = design([[1, 2, 3, *[3] * 20], [3, 4, 4, *[4] * 20]], [3, 4])
    jo.plot.convergence({"joint": climbing, "svd": design([[1], [2]], [1, 2])}, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[0, 1, 2, 3], [2, 3, 3.5, 3.5]])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [1.5] * 4)
    assert ax.get_ylabel() == "Sum ε-outage rate (bit/s/Hz)"


def test_convergence_does_not_call_another_objective_the_sum_rate(ax):
    dual = design([[0.5, 0.01]], [3], outage=0.01)
    assert jo.plot.convergence(dual, ax=ax).get_ylabel() == "Worst outage probability"
    with pytest.raises(ValueError, match="different objectives"):
        jo.plot.convergence({"dual": dual, "sum": design([[1, 3]], [3])}, ax=ax)


def test_convergence_of_least_power_is_over_the_draws_that_end_feasible(ax):
    found = design([[np.inf, 4, 2], [8, 4, 4], [np.inf] * 3], [2, 2, 2])
    found = dataclasses.replace(found, total_power=found.history[:, -1])
    assert jo.plot.convergence(found, ax=ax).get_ylabel() == "Total transmit power"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.inf, 4, 3, 3])


def test_what_cannot_be_drawn_is_refused(results, ax):
    with pytest.raises(ValueError, match="x must be one of"):
        jo.plot.rate(results, "correlation", ax=ax)
    with pytest.raises(ValueError, match="Some draws are NaN"):
        jo.plot.distribution(results.sum_rate.where(results.draw > 0), ax=ax)
    with pytest.raises(ValueError, match="Plot one draw"):
        jo.plot.outage(channel_at(0, 1), jo.Beams(*np.ones((2, 2, 2, 1))), ax=ax)
