"""Cells, structs, HDF5 groups, and channels of K users and L transmitters."""

import re
import warnings

import h5py
import hdf5storage
import numpy as np
import pytest
import xarray
from files.file_samples import (
    ERROR_VAR,
    OUR_AXES,
    SAMPLES,
    cell,
    links,
    load,
    structs,
    unequal_links,
    write,
)
from numpy.testing import assert_array_equal

import jaxoutage as jo
from jaxoutage._files.channels.load import read_channel

pytestmark = pytest.mark.filterwarnings("error")

MATLAB = ["v7", "v7.3"]
CELLS = links()[:, :, :2]  # three users of two transmitters
ROWS = links(nr=1)[:, :, 0, 0]  # [draws, K, Nt]
CORRELATIONS = np.eye(4) + np.arange(1, 4)[:, None, None] / 10


def first_example(path, **options):
    with pytest.raises(ValueError) as caught:
        load(path, **options)
    return re.search(r'axes="([a-z_,]+)"', str(caught.value))[1]


@pytest.mark.parametrize("kind", MATLAB)
@pytest.mark.parametrize("is_row", [False, True])
def test_a_vector_cell_is_one_axis(tmp_path, kind, is_row):
    draws = cell([[draw.transpose(2, 3, 0, 1)] for draw in links()])
    path = write(tmp_path, kind, H=draws.T if is_row else draws)
    assert first_example(path) == "draw,rx_antenna,tx_antenna,rx_user,tx_user"
    assert_array_equal(load(path, axes=first_example(path)).estimate, links(), strict=True)


@pytest.mark.parametrize(
    ("blocks", "axes", "expected"),
    [
        ([[draw[..., 0]] for draw in links()], OUR_AXES, links(nt=1)),
        ([[draw[..., 0, 0]] for draw in links()], "draw,rx_user,tx_user", links(nr=1, nt=1)),
        ([[links()[0]]], OUR_AXES, links(1)),
        ([list(links()[0])], OUR_AXES.removeprefix("draw,"), links()[0]),
        ([[link] for link in links()[0, :, 0]], "rx_user,rx_antenna,tx_antenna", links()[0, :, :1]),
        ([list(links()[0, :, 0])], "rx_user,rx_antenna,tx_antenna", links()[0, :, :1]),
        ([[links()[0, 0, 0]]], "rx_user,tx_user,rx_antenna,tx_antenna", links(1, 1)[0]),
        (links()[:, :, 0], "draw,rx_user,rx_antenna,tx_antenna", links()[:, :, :1]),
    ],
)
def test_other_cells(tmp_path, blocks, axes, expected):
    path = write(tmp_path, "v7", H=cell(blocks))
    assert_array_equal(load(path, axes=axes).estimate, expected, strict=True)


@pytest.mark.parametrize("kind", MATLAB)
@pytest.mark.parametrize("axes", [None, OUR_AXES])
def test_nested_cells(tmp_path, kind, axes):
    path = write(tmp_path, kind, H=cell([[cell(draw)] for draw in links()]))
    assert_array_equal(load(path, axes=axes).estimate, links(), strict=True)


@pytest.mark.parametrize(
    ("variable", "axes"),
    [
        ("nested", None),
        ("link.H", "rx_antenna,tx_antenna,draw"),
        ("link(k, i).H", "rx_user,tx_user,rx_antenna,tx_antenna,draw"),
        ("run.link.H", None),
        ("dataset{i}.user{j}.channel", "tx_user,rx_user,rx_antenna,tx_antenna,draw"),
    ],
)
def test_octaves_nested_cells_and_structs(variable, axes):
    channel = load(SAMPLES / "octave_structs.mat", variable=variable, axes=axes)
    assert_array_equal(channel.estimate, unequal_links(), strict=True)
    assert (channel.rx_antennas, channel.tx_antennas) == ((2, 1, 3), (4, 2, 1))


def test_octaves_downlink_in_a_struct():
    channel = jo.load_channel(SAMPLES / "octave_downlink.mat", axes="rx_user,tx_antenna,draw")
    assert_array_equal(channel.estimate[:, :, 0, 0], ROWS)
    assert (channel.serving, channel.signal) == ((0, 0, 0), "true")
    assert_array_equal(channel.error_var[0, :, 0], ERROR_VAR[0])
    assert_array_equal(channel.tx_corr[0, :, 0], CORRELATIONS)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([[cell(links()[0])], [links()[0]]], r"H\{2,1\} is not a cell of shape \(3, 3\)"),
        ([[links()[0]], [links(nt=3)[0]]], r"H\{2,1\} has shape \(3, 3, 2, 3\)"),
        ([[links()[0]], ["text"]], "the cell H holds text"),
    ],
)
def test_uneven_cells_are_refused(tmp_path, blocks, message):
    with pytest.raises(ValueError, match=message):
        load(write(tmp_path, "v7", H=cell(blocks)), axes=OUR_AXES)


@pytest.mark.parametrize("kind", [*MATLAB, "hdf5"])
@pytest.mark.parametrize("variable", [None, "ch.H", "/ch/H"])
def test_a_struct_or_group_with_its_own_fields(tmp_path, kind, variable):
    ch = {"H": links(), "noise_var": 2.0, "signal": "true", "carrier": 3.5e9}
    path = write(tmp_path, kind, ch=ch, noise_var=9.0, error_var=0.5, positions=np.ones((3, 2)))
    channel = jo.load_channel(path, variable=variable, axes=OUR_AXES)
    assert_array_equal(channel.estimate, links(), strict=True)
    assert (channel.noise_var[0, 0], channel.error_var[0, 0, 0], channel.signal) == (2, 0.5, "true")


@pytest.mark.parametrize("kind", MATLAB)
def test_a_struct_for_each_link(tmp_path, kind):
    def link(k, i):
        fields = {"noise_var": k + 1.0, "error_var": ERROR_VAR[k, i], "tx_corr": CORRELATIONS[i]}
        return {"H": links()[0, k, i], **fields}

    table = structs([[link(k, i) for i in range(3)] for k in range(3)])
    swapped = "tx_user,rx_user,rx_antenna,tx_antenna"
    for stored, axes in ((table, None), (table.T, swapped)):
        channel = jo.load_channel(write(tmp_path, kind, link=stored), axes=axes)
        assert_array_equal(channel.estimate, links()[0], strict=True)
        assert_array_equal(channel.noise_var, [1, 2, 3])
        assert_array_equal(channel.error_var, ERROR_VAR)
        assert_array_equal(channel.tx_corr, [CORRELATIONS] * 3)


@pytest.mark.parametrize("kind", MATLAB)
def test_fields_of_a_struct_for_each_draw_are_not_taken_for_users(tmp_path, kind):
    def run(n):
        fields = {"noise_var": n + 1.0, "error_var": n * ERROR_VAR, "tx_corr": CORRELATIONS[n]}
        return {"H": links(3)[n], **fields, "rx_corr": 2 * np.eye(2), "signal": "true"}

    path = write(tmp_path, kind, run=structs([[run(n) for n in range(3)]]))
    channel = jo.load_channel(path, variable="run.H", axes=OUR_AXES)
    assert_array_equal(channel.noise_var.T, [[1, 2, 3]] * 3)
    assert_array_equal(channel.error_var[2], 2 * ERROR_VAR)
    assert_array_equal(channel.tx_corr[:, 2, 1], CORRELATIONS)
    assert (channel.rx_corr[0, 0, 0, 0, 0], channel.signal) == (2, "true")


@pytest.mark.parametrize("kind", MATLAB)
def test_deepmimos_cells_of_structs(tmp_path, kind):
    def station(i):
        users = [
            {"channel": CELLS[:, k, i].transpose(1, 2, 0), "loc": np.ones(3)} for k in range(3)
        ]
        return {"user": cell([users])}

    path = write(tmp_path, kind, DeepMIMO_dataset=cell([[station(0), station(1)]]))
    axes = first_example(path, serving=(0, 0, 1))
    assert_array_equal(load(path, axes=axes, serving=(0, 0, 1)).estimate, CELLS, strict=True)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "gzip", "shuffle": True}, {"compression": "lzf"}]
)
def test_h5pys_datasets_and_attributes(tmp_path, options):
    with h5py.File(tmp_path / "channels.h5", "w") as file:
        file.create_dataset("snr_2.5/estimate", data=links().astype("c8"), **options)
        file["snr_2.5/estimate"].attrs["noise_var"] = [1, 2, 3]
        file.attrs.update(error_var=0.5, signal="true", serving=[0, 0, 2])
    channel = jo.load_channel(tmp_path / "channels.h5")
    assert_array_equal(channel.estimate, links())
    assert_array_equal(channel.noise_var[0], [1, 2, 3])
    assert (channel.error_var[0, 0, 0], channel.signal, channel.serving) == (0.5, "true", (0, 0, 2))


@pytest.mark.parametrize("kind", ["npz", "hdf5"])
def test_records_of_two_parts(tmp_path, kind):
    records = links().view([("real", float), ("imag", float)])
    assert_array_equal(load(write(tmp_path, kind, estimate=records)).estimate, links())


@pytest.mark.parametrize("for_matlab", [False, True])
def test_hdf5storages_own_files(tmp_path, for_matlab):
    path = tmp_path / "channels.h5"
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of its NumPy
        hdf5storage.writes({"ch": {"H": links()}}, filename=str(path), matlab_compatible=for_matlab)
    assert_array_equal(load(path, axes=OUR_AXES).estimate, links(), strict=True)


def test_xarrays_netcdf(tmp_path):
    parts = {"H_real": links().real, "H_imag": links().imag}
    dataset = xarray.Dataset({name: (OUR_AXES.split(","), x) for name, x in parts.items()})
    dataset.to_netcdf(tmp_path / "channels.nc", engine="h5netcdf")
    assert_array_equal(load(tmp_path / "channels.nc", axes=OUR_AXES).estimate, links())


@pytest.mark.parametrize("kind", ["npz", "hdf5", *MATLAB])
def test_serving_and_signal_come_from_the_file_or_the_arguments(tmp_path, kind):
    estimate, error_var = links(users=4)[:, :, :3], np.arange(12.0).reshape(4, 3)
    serving = np.array([0, 0, 2, 1]) + (kind in MATLAB)
    fields = {"error_var": error_var, "serving": serving, "signal": "true", "tx_antennas": [4] * 3}
    path = write(tmp_path, kind, estimate=estimate, **fields)
    channel, description = read_channel(path, snr_db=0)
    assert_array_equal(channel.estimate, estimate)
    assert_array_equal(channel.error_var[0], error_var)
    assert (channel.serving, channel.signal) == ((0, 0, 2, 1), "true")
    assert "transmitters 3, serving (0, 0, 2, 1)" in description
    assert "signal: true" in description
    channel = load(path, axes=OUR_AXES, serving=1, signal="estimated")
    assert (channel.serving, channel.signal) == ((1, 1, 1, 1), "estimated")


@pytest.mark.parametrize("signal", ["QPSK", "", np.ones((3, 8)), ["true", "estimated"]])
@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_another_signal_is_ignored(tmp_path, kind, signal):
    assert load(write(tmp_path, kind, estimate=links(), signal=signal)).signal == "estimated"


@pytest.mark.parametrize("kind", ["npz", *MATLAB])
def test_without_tx_user_one_transmitter_serves_all(tmp_path, kind):
    fields = {"noise_var": np.ones(3), "error_var": ERROR_VAR[0], "tx_corr": CORRELATIONS}
    path = write(tmp_path, kind, H=ROWS, **fields)
    channel = jo.load_channel(path, axes="draw,rx_user,tx_antenna")
    expected = jo.Channel.downlink(ROWS, **fields)
    for name in ("estimate", *fields, "serving"):
        assert_array_equal(getattr(channel, name), getattr(expected, name))
    assert channel.signal == "estimated"


@pytest.mark.parametrize("kind", MATLAB)
def test_a_downlink_in_a_mat_file_needs_no_axes(tmp_path, kind):
    channel = load(write(tmp_path, kind, estimate=ROWS[:, :, None, None], serving=[1, 1, 1]))
    assert_array_equal(channel.estimate, jo.Channel.downlink(ROWS, 1, 0).estimate, strict=True)


def test_a_cell_of_users_and_transmitters(tmp_path):
    blocks = [[CELLS[0, k, i, :, : 4 - i] for i in range(2)] for k in range(3)]
    tx_corr = cell([[CORRELATIONS[0], np.eye(3)]])
    channel = load(write(tmp_path, "v7", H=cell(blocks), tx_corr=tx_corr, serving=[1, 2, 2]))
    assert (channel.serving, channel.tx_antennas) == ((0, 1, 1), (4, 3))
    assert_array_equal(channel.estimate[..., :3], CELLS[0, ..., :3])
    assert_array_equal(channel.tx_corr[0, 0], CORRELATIONS[0])


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"estimate": CELLS}, {}, "--serving"),
        ({"estimate": CELLS}, {"axes": OUR_AXES}, "3 receivers and 2 transmitters.*--serving"),
        ({"estimate": CELLS, "serving": [0, 0, 1]}, {}, "holds 0, but in a .mat file .* from 1"),
        ({"estimate": CELLS, "serving": [1, 1.5, 2]}, {}, "whole number"),
        ({"estimate": CELLS, "serving": np.ones((5, 3))}, {}, "the same in every draw"),
        ({"estimate": CELLS}, {"serving": (1, 1, 2), "axes": OUR_AXES}, "needs 3 transmitter"),
        ({"estimate": CELLS}, {"serving": (0, 1), "axes": OUR_AXES}, "serving has 2 entries"),
        ({"estimate": ROWS[0], "serving": [1, 1, 1]}, {}, 'axes="rx_user,tx_antenna"'),
        ({"estimate": CELLS}, {"serving": (0, -1, 1)}, "^serving"),
        ({"estimate": links()}, {"signal": "real"}, "^signal"),
    ],
)
def test_a_serving_that_does_not_fit(tmp_path, variables, options, message):
    with pytest.raises(ValueError, match=message):
        load(write(tmp_path, "v7", **variables), **options)
