"""Sweeps over the pilot SNR, and of cells with many antennas."""

import functools
import json

import jax
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from problems import random_correlation
from small_sweep import beams_of, interrupt, small

import jaxoutage as jo
from jaxoutage._model import pilots

R = random_correlation(np.random.default_rng(0), 6, 2, 1, 3)
NO_SIZES = dict.fromkeys(["users", "rx_antennas", "tx_antennas", "snr_db", "k_factor"])
SWEEP = NO_SIZES | {"R": R[0], "pilot_snr": [1, 10, 1000], "noise_var": 0.1, "pilots": [0, 0]}
SWEEP |= {"algorithms": "maximum_ratio", "draws": 6, "chunk": 4}


@functools.cache
def computed():
    return small(**SWEEP)


def assert_is_the_channel(point, R, pilot_snr, **more):
    channel = jo.estimated_channel(jax.random.key(7), R, pilot_snr, 0.1, pilots=[0, 0], **more)
    point = point.squeeze(
        [name for name in point.dims if name in ("algorithm", "noise_var", "eps")]
    )
    np.testing.assert_allclose(point.rate, jo.outage_rate(channel, beams_of(point), 0.1), rtol=1e-9)


def test_each_pilot_snr_has_the_draws_of_estimated_channel():
    results = computed()
    assert results.sum_rate.dims == ("algorithm", "noise_var", "pilot_snr", "eps", "draw")
    assert (results.signal, results.format_version) == ("true", 2)
    assert json.loads(results.settings)["pilots"] == [0, 0]
    for snr in results.pilot_snr.values:
        assert_is_the_channel(results.sel(pilot_snr=snr), R[0], snr, draws=6)


@pytest.mark.slow
def test_each_draw_may_have_its_own_geometry_and_each_user_its_own_settings():
    changes = {"R": R.reshape(2, 3, 2, 1, 3, 3), "draws": None}
    results = small(**SWEEP | changes | {"pilot_snr": [[5], [50]], "ageing": [0.9, 0.99]})
    for ageing in (0.9, 0.99):
        point = results.sel(pilot_snr="5,50", ageing=ageing)
        assert_is_the_channel(point, R, [5, 50], ageing=ageing)


def test_a_shared_correlation_is_worked_on_once_for_each_pilot_snr(monkeypatch):
    sizes, estimator = [], pilots.estimator

    def counting(R, *args, **keywords):
        sizes.append(len(R))
        return estimator(R, *args, **keywords)

    monkeypatch.setattr(pilots, "estimator", counting)
    small(**SWEEP | {"eps": [0.1, 0.2]})
    assert sizes == [1, 1, 1]


def test_it_resumes_only_with_the_same_correlations_and_pilots(tmp_path, saved):
    out = tmp_path / "results.nc"
    interrupt(out, 4, **SWEEP)
    for name, value in {"R": R[1], "pilots": None, "ageing": 0.9}.items():
        with pytest.raises(ValueError, match=f"other settings: {name} was"):
            small(**SWEEP | {name: value}, out=out)
    xarray.testing.assert_identical(small(**SWEEP, out=out), computed())
    assert len(saved) == 6


def test_the_plot_is_against_the_pilot_snr():
    ax = jo.plot.rate(computed(), ax=Figure().add_subplot())
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Pilot SNR (ratio)", "log")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), computed().sum_rate.mean("draw").squeeze())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilot_snr": None}, "needs pilot_snr"),
        ({"pilot_snr": [1, -3]}, "pilot_snr must be finite and not negative"),
        ({"ageing": 1.1}, "ageing must be a correlation"),
        ({"noise_var": None}, "needs noise_var"),
        ({"k_factor": 10}, "k_factor does not apply to estimates from pilots"),
        ({"users": 2, "normalize": False}, "leave out users, normalize"),
        ({"R": -R[0]}, "R must be positive semidefinite"),
        ({"draws": None}, "need draws"),
        ({"R": R, "draws": 7}, "R has only 6"),
        ({"R": None}, "pilots applies only to estimates from pilots"),
    ],
)
def test_a_bad_request_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        small(**SWEEP | changes)


def test_other_draws_have_no_pilots():
    for channel in (None, jo.Channel.downlink(np.ones((20, 2, 3)), 1, 1)):
        with pytest.raises(ValueError, match=r"pilot_snr applies only .* correlations R"):
            small(channel, pilot_snr=10)


@pytest.mark.slow
def test_a_downlink_of_32_users_and_256_antennas_gives_a_result():
    cell = {"serving": [0] * 32, "rx_antennas": 1, "tx_antennas": 256, "normalize": False}
    grid = {"noise_var": 1, "error_var": 0, "eps": 0.1, "signal": "true"}
    results = jo.sweep(**cell, **grid, algorithms="zero_forcing", draws=2, progress=False)
    drawn = jo.random_channel(jax.random.key(0), 32, **cell, snr_db=0, k_factor=1, draws=2)
    inverse = np.linalg.pinv(np.asarray(drawn.estimate)[:, :, 0, 0])
    expected = np.log2(1 + 1 / (abs(inverse) ** 2).sum(-2))
    np.testing.assert_allclose(results.rate.squeeze(), expected, rtol=1e-8)
