"""A draw that cannot be used becomes NaN and is named, and the other draws are read as usual."""

import jax
import numpy as np
import pytest
from files.file_samples import OUR_AXES, cell, links, structs, unequal_links, write
from numpy.testing import assert_allclose, assert_array_equal

import jaxoutage as jo
from jaxoutage._model.draws import calibrate

pytestmark = pytest.mark.filterwarnings("error")

GOOD = [0, 1, 3, 4]
RELATIVE = {"snr_db": 10, "k_factor": 100}


def variables():
    return {
        "estimate": links(),
        "noise_var": links()[:, :, 0, 0, 0].real,
        "error_var": links()[..., 0, 0].real,
        "rx_corr": links()[..., :1, :1].real * np.eye(2),
        "signal": "true",
    }


def assert_only_draw_2_is_lost(path, expected, message, **options):
    with pytest.warns(UserWarning, match=f"1 of 5 draws cannot be used.*{message}") as caught:
        channel = jo.load_channel(path, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isnan(channel[2].estimate).all() and np.isnan(channel[2].noise_var).all()
    jax.tree.map(assert_array_equal, channel[GOOD], expected[GOOD])


@pytest.mark.parametrize(
    ("name", "value", "options", "message"),
    [
        ("estimate", np.nan, {}, "the estimate is missing, NaN"),
        ("estimate", np.inf, RELATIVE, "the estimate is missing, NaN"),
        ("estimate", 1e200, RELATIVE, "the estimate .* too large"),
        ("estimate", 0, {"k_factor": 100}, "the estimate is all zero"),
        ("estimate", 0, {"snr_db": 10}, "the estimate is all zero"),
        ("noise_var", -1, {}, "noise_var is negative"),
        ("error_var", np.nan, {}, "error_var is negative or not finite"),
        ("rx_corr", np.nan, {}, "rx_corr is not"),
        ("rx_corr", [[1, 0.5], [0, 1]], {}, "rx_corr is not"),
        ("rx_corr", [[1, 2], [2, 1]], {}, "rx_corr is not"),
        ("rx_corr", 0, {"k_factor": 100}, "rx_corr is zero"),
    ],
)
def test_whatever_makes_a_draw_bad(tmp_path, name, value, options, message):
    stored = variables()
    expected = jo.load_channel(write(tmp_path, "npz", **stored), **options)
    stored[name][2, 1] = value
    path = write(tmp_path, "npz", **stored)
    assert_only_draw_2_is_lost(path, expected, rf"In draw 2 \(user 1\), {message}", **options)


def test_a_blocked_user_is_no_fault_where_the_variances_are_defined(tmp_path):
    stored = variables()
    stored["estimate"][2, 1] = 0
    path = write(tmp_path, "npz", **stored)
    assert_array_equal(jo.load_channel(path).estimate, stored["estimate"])
    assert not jo.load_channel(path, signal="estimated", **RELATIVE).error_var[2, 1].any()


def test_values_in_one_draws_padding(tmp_path):
    stored = {"estimate": unequal_links(), "rx_antennas": [2, 1, 3], "noise_var": 1, "error_var": 0}
    expected = jo.load_channel(write(tmp_path, "npz", **stored))
    stored["estimate"][2, 1, 0, 2] = 1
    assert_only_draw_2_is_lost(write(tmp_path, "npz", **stored), expected, "padding is not zero")


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
@pytest.mark.parametrize("block", [np.asarray, cell], ids=["array", "nested cell"])
def test_an_entry_that_was_never_filled(tmp_path, kind, block):
    draws = [[np.empty((0, 0)) if n == 2 else block(draw)] for n, draw in enumerate(links())]
    path = write(tmp_path, kind, H=cell(draws), noise_var=1.0, error_var=0.0)
    expected = jo.Channel(links(), 1, 0)
    assert_only_draw_2_is_lost(path, expected, "In draw 2, the estimate is missing", axes=OUR_AXES)


@pytest.mark.parametrize("noise", [1.0, np.ones(3)])
def test_a_struct_without_its_variance(tmp_path, noise):
    runs = [{"H": draw, "noise_var": noise * (n + 1)} for n, draw in enumerate(links())]
    runs[2]["noise_var"] = np.empty((0, 0))
    path = write(tmp_path, "v7", run=structs([runs]), error_var=0.0)
    expected = jo.Channel(links(), np.arange(1.0, 6)[:, None], 0)
    assert_only_draw_2_is_lost(path, expected, "In draw 2, noise_var is", axes=OUR_AXES)


def test_draws_on_several_axes_are_named_and_a_long_list_is_cut(tmp_path):
    estimate = links(30).reshape(2, 15, 3, 3, 2, 4)
    estimate[1, 3:] = np.nan
    path = write(tmp_path, "npz", estimate=estimate, noise_var=1, error_var=0)
    with pytest.warns(UserWarning, match=r"12 of 30 .* In draw \(1, 3\), .* and 2 more"):
        assert_array_equal(jo.load_channel(path).estimate, estimate)


def test_a_fault_of_every_draw_or_of_an_argument_is_refused(tmp_path):
    path = write(tmp_path, "npz", estimate=0 * links())
    with pytest.raises(ValueError, match=r"all zero for user 0 in draw \[0\]"):
        jo.load_channel(path, **RELATIVE)
    with pytest.raises(ValueError, match=r"noise_var\[2, 0\] is -1"):
        jo.load_channel(path, noise_var=[[1], [1], [-1], [1], [1]], error_var=0)


def test_calibrating_a_channel_with_a_blocked_user_keeps_the_other_draws():
    rows = links(nr=1)[:, :, 0, 0]
    rows[2, 1] = 0
    with pytest.warns(UserWarning, match=r"1 of 5 draws .* user 1 in draw \[2\]"):
        channel = calibrate(jo.Channel.downlink(rows, 1, 1), **RELATIVE)
    power = (abs(rows) ** 2).sum(-1)
    power[2] = np.nan
    assert_allclose(channel.noise_var, power / 10)
    assert_allclose(channel.error_var[..., 0], power / 400)
    assert_array_equal(channel.estimate[:, :, 0, 0], rows)


@pytest.mark.slow
def test_a_lost_draw_stays_the_only_one_in_calls_that_change_the_channel(tmp_path):
    estimate = links(nr=1)
    estimate[2, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of 5 draws"):
        channel = jo.load_channel(write(tmp_path, "npz", estimate=estimate), **RELATIVE)
    beams, expected = (jo.zero_forcing(c, regularization=0.1) for c in (channel, channel[GOOD]))
    assert_allclose(beams.tx[np.array(GOOD)], expected.tx, rtol=1e-12)
    assert np.isnan(beams.tx[2]).all()
    with pytest.warns(RuntimeWarning, match="1 of 5 designs"):
        found = jo.sweep(channel, eps=0.1, algorithms="svd", signal="true", progress=False)
    assert_array_equal(np.isnan(found.sum_rate.squeeze()), np.arange(5) == 2)
    assert found.attrs["signal"] == "true" and channel.signal == "estimated"
