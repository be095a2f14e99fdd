"""What a sweep computes."""

import contextlib
import json

import jax
import numpy as np
import pytest
import xarray
from own_methods import strongest, traceable_wrapper
from small_sweep import SAMPLE, beams_of, channel_at, small, unbroken

import jaxoutage as jo
from jaxoutage._sweep.channels import designs


def assert_rates_are_those_of_the_seeded_draws(results):
    for algorithm in results.algorithm.values:
        for snr_db, k_factor in [(0, 100), (20, 10)]:
            point = results.sel(algorithm=algorithm, snr_db=snr_db, k_factor=k_factor, eps=0.1)
            exact = jo.outage_rate(channel_at(snr_db, k_factor), beams_of(point), 0.1)
            np.testing.assert_allclose(point.rate, exact, rtol=1e-9)
            np.testing.assert_allclose(point.sum_rate, exact.sum((1, 2)), rtol=1e-9)


def test_every_point_has_the_exact_rates_of_the_same_draws():
    assert_rates_are_those_of_the_seeded_draws(unbroken())


def test_each_label_has_its_own_algorithm():
    point = unbroken().sel(snr_db=20, k_factor=10, eps=0.1)
    channel = channel_at(20, 10)
    for name, beams in [("svd", jo.svd_beams(channel)), ("max_sinr", jo.max_sinr(channel))]:
        expected = jo.outage_rate(channel, beams, 0.1)
        np.testing.assert_allclose(point.rate.sel(algorithm=name), expected, rtol=1e-9)


def test_results_are_labelled_and_record_how_they_were_made():
    results = unbroken()
    assert results.rate.dims == ("algorithm", "snr_db", "k_factor", "eps", "draw", "user", "stream")
    assert results.rate.units == "bit/s/Hz"
    assert "auto_complex=True" in results.tx.comment
    assert results.converged.dtype == bool
    assert (results.format_version, results.seed, results.precision) == (1, 7, "float64")
    assert results.jax_version == jax.__version__
    assert json.loads(results.settings)["k_factor"] == [10, 100]
    assert set(small(beams=False)) == {"rate", "sum_rate", "converged"}


def test_a_version_1_file_still_loads_and_its_seed_still_gives_its_draws():
    stored = jo.load_sweep(SAMPLE)
    assert stored.format_version == 1
    for name, variable in unbroken().variables.items():
        assert (stored[name].dims, stored[name].dtype) == (variable.dims, variable.dtype)
    assert_rates_are_those_of_the_seeded_draws(stored)


def test_a_draw_does_not_depend_on_the_number_of_draws_or_the_rest_of_the_grid():
    fewer = small(draws=11, snr_db=20, algorithms="svd")
    expected = unbroken().sel(algorithm=["svd"], snr_db=[20], draw=range(11))
    xarray.testing.assert_allclose(fewer, expected, rtol=1e-12, atol=1e-14)


def test_new_values_do_not_recompile(monkeypatch):
    unbroken()
    monkeypatch.setattr(designs, "design_beams", lambda *_, **__: pytest.fail("traced again"))
    results = small(snr_db=[-3, 41], k_factor=[2, np.inf], eps=[0.01, 0.3], seed=1, draws=9)
    rates = results.sum_rate.sel(k_factor=2)
    assert (rates.sel(eps=0.01, drop=True) < rates.sel(eps=0.3, drop=True)).all()


@pytest.mark.slow
def test_joint_takes_its_own_options_beside_a_baseline_that_has_none():
    options = {"power_control": True, "starts": 2, "rounds": 5}
    results = small(algorithms=["joint", "max_sinr"], **options)
    assert_rates_are_those_of_the_seeded_draws(results)
    gain = results.sum_rate.sel(algorithm="joint") - results.sum_rate.sel(algorithm="max_sinr")
    assert gain.min() > -1e-9 and gain.mean() > 0
    assert (abs(results.tx.sel(algorithm="joint")) ** 2).sum("tx_antenna").max() < 1 + 1e-12


def test_own_draws_are_flattened_and_recalibrated():
    channel = jax.tree.map(lambda x: x.reshape(4, 5, *x.shape[1:]), channel_at(-5, 3))
    results = small(channel, draws=None)
    np.testing.assert_allclose(results.rate, unbroken().rate, rtol=1e-9)
    assert json.loads(results.settings)["batch_shape"] == [4, 5]


@pytest.mark.slow
def test_own_variances_stay_and_a_swept_correlation_keeps_the_error_power():
    scaled = np.array([[3, 1j], [-1j, 1]])
    white = channel_at(10, 50)
    channel = jo.Channel(white.estimate, white.noise_var, white.error_var / 4, scaled, scaled)
    results = small(channel, snr_db=None, k_factor=None, correlation=[0, 0.8], algorithms="svd")
    assert results.sum_rate.dims == ("algorithm", "correlation", "eps", "draw")
    for correlation, expected in [(0, white), (0.8, channel_at(10, 50, correlation=0.8))]:
        point = results.sel(algorithm="svd", correlation=correlation, eps=0.1)
        exact = jo.outage_rate(expected, beams_of(point), 0.1)
        np.testing.assert_allclose(point.rate, exact, rtol=1e-9)


@pytest.mark.slow
def test_unequal_users_in_single_precision_with_a_series_that_warns_where_it_fails(float32):
    sizes = {"rx_antennas": [1, 2], "tx_antennas": [2, 1]}
    with pytest.warns(RuntimeWarning, match=r'20 of 40 designs have a rate of NaN.*method="auto"'):
        results = small(**sizes, algorithms="svd", snr_db=0, k_factor=[0.1, 1e7], method="series")
    assert results.precision == "float32" and results.rate.dtype == np.float32
    good = results.sel(k_factor=0.1)
    assert (good.rate > 0).all()
    assert not good.rx.sel(user=0, rx_antenna=1).any()
    assert not results.converged.sel(k_factor=1e7).any()


def test_a_log_file_gets_whole_lines_of_progress(capsys):
    small(progress=True)
    log = capsys.readouterr().err
    assert "Sweep: 100%, 240/240 designs" in log.splitlines()[-1]
    assert "\r" not in log and "?" not in log


@contextlib.contextmanager
def debugging():
    with (
        jax.transfer_guard("disallow"),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


@pytest.mark.parametrize("is_random", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_jaxs_debugging_settings_change_nothing(is_random, tmp_path):
    channel, expected = None if is_random else channel_at(0, 1), unbroken()
    algorithms = {"max_sinr": traceable_wrapper, "svd": "svd", "python": strongest}
    with debugging():
        for _ in range(2):  # the second call checks the stored results
            results = small(channel, algorithms=algorithms, out=tmp_path / "results.nc")
    np.testing.assert_allclose(results.rate, expected.rate[[0, 1, 1]], rtol=1e-9)


def test_jaxs_debugging_settings_still_apply_to_the_users_function():
    def careless(channel, eps):
        return jo.Beams(channel.estimate[:, 0, :, :, :1] * channel.noise_var[0], 1)

    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        small(algorithms=careless)
