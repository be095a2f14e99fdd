"""`plot.curves` shows the statistic that it names, on the draws that it counts."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import xarray
from matplotlib.figure import Figure

import jaxoutage as jo

INF, NAN = np.inf, np.nan


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def power():
    """Draws 0 and 1 are all that both methods solve on every number of antennas."""
    values = [
        [[1, 3, 100, 8, 9], [2, 4, 6, INF, NAN]],
        [[2, 12, 5, 7, 9], [4, 16, INF, INF, INF]],
    ]
    labels = {"algorithm": ["new", "old"], "antennas": [8, 4]}
    return xarray.DataArray(values, labels, (*labels, "draw"), name="power")


def heights(ax):
    return [line.get_ydata() for line in ax.lines]


def note(ax):
    return ax.get_legend().get_title().get_text()


def band(ax, line=0):
    return np.unique(ax.collections[line].get_paths()[0].vertices[:, 1])


def test_a_mean_is_over_the_draws_solved_everywhere_and_says_how_many(power, ax):
    assert jo.plot.curves(power, "antennas", ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [4, 8])
    np.testing.assert_allclose(heights(ax), [[3, 2], [10, 7]])
    ends = [scipy.stats.ttest_1samp(x, 0).confidence_interval() for x in ([1, 3], [2, 4])]
    np.testing.assert_allclose(band(ax), np.unique(ends))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("antennas", "power") and "2 of 5" in note(ax)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"common": False}, [[3, 24.2], [10, 7]]),
        ({"db": True}, 10 * np.log10([[3, 2], [10, 7]])),
        ({"baseline": "new"}, [[7, 5]]),
        ({"baseline": "new", "db": True}, [[10 * np.log10(8**0.5)] * 2]),
        ({"statistic": "median"}, [[6, 8], [INF, 7]]),
        ({"statistic": "median", "unsolved": 0}, [[4, 8], [INF, 7]]),
        ({"statistic": "median", "baseline": "new"}, [[2, 0]]),
        ({"statistic": "solved"}, [[0.6, 1], [0.4, 1]]),
    ],
)
def test_each_statistic(power, ax, options, expected):
    np.testing.assert_allclose(heights(jo.plot.curves(power, ax=ax, **options)), expected)


def test_a_median_counts_the_unsolved_and_has_the_band_of_the_sign_test(power, ax):
    values = np.random.default_rng(0).exponential(size=(2, 41))
    values[:, :3] = INF
    jo.plot.curves(xarray.DataArray(values, dims=("n", "draw")), statistic="median", ax=ax)
    ends = [scipy.stats.quantile_test(row).confidence_interval() for row in values]
    np.testing.assert_allclose(band(ax), np.unique(ends))
    assert "41 draws, up to 3 unsolved" in note(ax)


def test_where_narrows_what_is_solved(power, ax):
    jo.plot.curves(power, where=power != 16, ax=ax)
    np.testing.assert_allclose(heights(ax), [[2, 1], [4, 2]])


def test_a_point_that_a_method_never_solves_is_a_gap(power, ax):
    power[1, 1] = INF
    np.testing.assert_allclose(heights(jo.plot.curves(power, ax=ax))[1], [NAN, 19 / 3])


def test_no_common_draw_is_a_warning(power, ax):
    power[0, 0, :2] = INF
    with pytest.warns(RuntimeWarning, match="No draw is solved everywhere"):
        assert np.isnan(heights(jo.plot.curves(power, ax=ax))).all()


def test_panels_share_their_draws_and_scales(power):
    matplotlib.use("agg")
    both = xarray.concat([power, power.where(power != 3)], xarray.Variable("mode", ["a", "b"]))
    panels = jo.plot.curves(both, "antennas", panels="mode", xscale="log", yscale="log")
    assert [ax.get_title() for ax in panels] == ["mode = a", "mode = b"]
    for ax in panels:
        np.testing.assert_allclose(heights(ax), [[2, 1], [4, 2]])
        assert ax.get_xscale() == ax.get_yscale() == "log"
    plt.close(panels[0].figure)


def test_a_time_without_draws_is_drawn_as_it_is(power, ax):
    np.testing.assert_allclose(heights(jo.plot.curves(power[..., 0], ax=ax)), [[2, 1], [4, 2]])


@pytest.mark.parametrize("function", [jo.plot.curves, jo.plot.power])
def test_labels_stay_text(power, ax, function):
    labels = ["_mine", r"$\nonsense$"]
    function(power.assign_coords(algorithm=labels, antennas=["info", r"$\frac$"]), ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["info", r"$\frac$"]


def test_power_and_rate_use_the_same_draws_at_every_point_of_any_dimension(power):
    def drawn(function, **options):
        return heights(function(power, "antennas", ax=Figure().add_subplot(), **options))

    np.testing.assert_allclose(drawn(jo.plot.power), 10 * np.log10([[3, 2], [10, 7]]))
    np.testing.assert_allclose(drawn(jo.plot.power, statistic="median")[0], 10 * np.log10([6, 8]))
    np.testing.assert_allclose(drawn(jo.plot.rate), [[3, 2], [10, 7]])
    np.testing.assert_allclose(drawn(jo.plot.rate, statistic="median")[0], [4, 8])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.to_dataset(), {}, r"one of \['power'\]"),
        (lambda x: 1j * x.fillna(0).clip(0, 9), {}, "a real DataArray"),
        (lambda x: x.values, {}, "a real DataArray"),
        (lambda x: -x, {"db": True}, "in dB already"),
        (lambda x: x, {"x": "eps"}, "x must be one of 'antennas'"),
        (lambda x: x, {"statistic": "mode"}, "statistic must be one of"),
        (lambda x: x, {"panels": "antennas"}, "panels must be one of"),
        (lambda x: x, {"panels": "algorithm"}, "one Axes for each of the 2 panels"),
        (lambda x: x, {"baseline": "best"}, "baseline must be on"),
    ],
)
def test_what_cannot_be_drawn_is_refused(power, ax, change, options, message):
    with pytest.raises(ValueError, match=message):
        jo.plot.curves(change(power), ax=ax, **options)
