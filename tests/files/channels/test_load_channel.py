"""Files that are right must give exactly their values; ambiguous ones must be refused."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from files.file_samples import (
    ERROR_VAR,
    MATLAB_AXES,
    OUR_AXES,
    SAMPLES,
    VARIANCES,
    cell,
    links,
    load,
    unequal_links,
    write,
)
from numpy.testing import assert_allclose, assert_array_equal

import jaxoutage as jo
from jaxoutage._files.channels.load import read_channel

pytestmark = pytest.mark.filterwarnings("error")

REFERENCE = Path(__file__).parents[2] / "reference" / "designs"
KINDS = ["npz", "deflated", "v6", "v7", "v7.3"]
MATLAB_ORDER = (3, 4, 1, 2, 0)
RX_CORR = np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 1]])


@pytest.mark.parametrize(
    "name",
    ["correlated", "paper_15db", "paper_25db", "path_loss", "poor_csi", "two_streams", "wifi"],
)
def test_reference_files_load_as_they_are(name):
    channel = jo.load_channel(REFERENCE / f"{name}.npz")
    with np.load(REFERENCE / f"{name}.npz") as stored:
        for field in ("estimate", "noise_var", "error_var", "tx_corr", "rx_corr"):
            value = getattr(channel, field)
            assert_array_equal(value, np.broadcast_to(stored[field], value.shape))
        assert channel.estimate.shape == stored["estimate"].shape


@pytest.mark.parametrize(
    ("file", "variable", "expected"),
    [
        ("v6", None, links()),
        ("v7", None, links()),
        ("several", "H_single", links()),
        ("several", "H_integer", links().real),
        ("several", "H_one_draw", links(draws=1)),
    ],
)
def test_octave_arrays(file, variable, expected):
    channel = load(SAMPLES / f"octave_{file}.mat", axes=MATLAB_AXES, variable=variable)
    assert_array_equal(channel.estimate, expected.astype(complex), strict=True)


def test_octave_fields_with_a_dropped_axis():
    channel = jo.load_channel(SAMPLES / "octave_fields.mat")
    assert_array_equal(channel.estimate, links(nt=1), strict=True)
    assert_array_equal(channel.noise_var, [[0.1, 0.2, 0.3]] * 5)
    assert_array_equal(channel.error_var, [ERROR_VAR] * 5)
    assert_allclose(channel.rx_corr[0, 0, 0], RX_CORR)
    assert channel.tx_corr is None


def test_octave_cell_of_unequal_blocks_with_correlations():
    channel = jo.load_channel(SAMPLES / "octave_cell.mat")
    assert (channel.rx_antennas, channel.tx_antennas) == ((2, 1, 3), (4, 2, 1))
    assert_array_equal(channel.estimate, unequal_links()[0], strict=True)
    assert_array_equal(channel.error_var, ERROR_VAR)
    assert_allclose(channel.tx_corr[0, 0, 0], [1, 0.5j, -0.25, -0.125j], atol=1e-15)
    assert_array_equal(channel.tx_corr[0, 1, :2, :2], np.eye(2))
    assert channel.tx_corr[0, 2, 0, 0] == 2
    assert_allclose(channel.rx_corr[0, 2, :2, :2], RX_CORR)
    assert_array_equal(channel.rx_corr[2, 0], np.eye(3))


@pytest.mark.parametrize(
    ("variable", "axes"),
    [
        ("H", "rx_antenna,tx_antenna,draw"),
        ("H", "rx_user,tx_user,rx_antenna,tx_antenna,draw"),
        ("H_transposed", "tx_user,rx_user,rx_antenna,tx_antenna,draw"),
        ("H_stacked", "rx_user,tx_user,draw,rx_antenna,tx_antenna"),
    ],
)
def test_octave_cells_with_draws(variable, axes):
    path = SAMPLES / "octave_cell_draws.mat"
    channel = load(path, variable=variable, axes=axes)
    assert_array_equal(channel.estimate, unequal_links(), strict=True)
    with pytest.raises(ValueError, match="--axes rx_user,tx_user,"):
        load(path, variable=variable)


@pytest.mark.parametrize("kind", [*KINDS, "npy"])
@pytest.mark.parametrize("dtype", ["<c16", ">c16", "<c8", ">f4", "<i4", "<u2"])
def test_every_format_and_number_type(tmp_path, kind, dtype):
    if (kind, dtype) == ("v7.3", ">c16"):
        dtype = "<c16"  # hdf5storage writes big-endian complex numbers wrongly
    expected = links() if "c" in dtype else links().real
    path = write(tmp_path, kind, H=expected.transpose(MATLAB_ORDER).astype(dtype))
    assert_array_equal(load(path, axes=MATLAB_AXES.split(",")).estimate, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_fields_for_each_draw_and_link(tmp_path, kind):
    fields = {
        "estimate": links(),
        "noise_var": links()[:, :, 0, 0, 0].real,
        "error_var": links()[..., 0, 0].real,
        "tx_corr": links()[..., :1, :1].real * np.eye(4),
        "rx_corr": ERROR_VAR[..., None, None] * RX_CORR,
    }
    channel = jo.load_channel(write(tmp_path, kind, **fields, note="text", more={"a": 1.0}))
    for name, value in fields.items():
        assert_array_equal(getattr(channel, name)[-1], value if name == "rx_corr" else value[-1])


def test_v73_cells_and_compressed_chunks(tmp_path):
    blocks = [
        [links(draws=900)[:, k, i, :nr, :nt].transpose(1, 2, 0) for i, nt in enumerate((4, 2, 1))]
        for k, nr in enumerate((2, 1, 2))
    ]
    rx_corr = cell([[RX_CORR, np.empty((0, 0)), RX_CORR.T]])
    path = write(tmp_path, "v7.3", H=cell(blocks), rx_corr=rx_corr, tx_corr=np.empty((0, 0)))
    channel = load(path, axes="rx_antenna, tx_antenna, draw")
    assert (channel.rx_antennas, channel.tx_antennas) == ((2, 1, 2), (4, 2, 1))
    assert_array_equal(channel.estimate[:, 2, 0], links(draws=900)[:, 2, 0])
    assert_array_equal(channel.estimate[:, 0, 1, :, :2], links(draws=900)[:, 0, 1, :, :2])
    assert_array_equal(channel.rx_corr[0, ::2, 0], [RX_CORR, RX_CORR.T])
    assert channel.tx_corr is None


def test_sionnas_three_draw_axes_become_batch_axes(tmp_path):
    expected = links(draws=5 * 6 * 7).reshape(5, 6, 7, 3, 3, 2, 4)
    path = write(tmp_path, "npy", h=np.einsum("bsfkirt->bkritsf", expected))
    axes = "draw,rx_user,rx_antenna,tx_user,tx_antenna,draw,draw"
    assert_array_equal(load(path, axes=axes).estimate, expected, strict=True)


def test_an_unnamed_axis_has_size_one(tmp_path):
    path = write(tmp_path, "npy", h=links()[..., 0, 0])
    assert_array_equal(load(path, axes="draw,rx_user,tx_user").estimate, links(nr=1, nt=1))


@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_antenna_counts_mark_padding(tmp_path, kind):
    path = write(tmp_path, kind, estimate=unequal_links(), rx_antennas=[2, 1, 3], tx_antennas=4.0)
    channel = load(path, axes=OUR_AXES)
    assert (channel.rx_antennas, channel.tx_antennas) == ((2, 1, 3), (4, 4, 4))


@pytest.mark.parametrize("counts", [[1, 2, 3], [2, 1.5, 3], [2, 3], 4, np.nan])
def test_antenna_counts_that_disagree_with_the_estimate(tmp_path, counts):
    with pytest.raises(ValueError, match="rx_antennas"):
        load(write(tmp_path, "npz", estimate=unequal_links(), rx_antennas=counts))


def test_settings_follow_the_per_link_definitions():
    path = SAMPLES / "octave_cell.mat"
    channel = jo.load_channel(path, snr_db=20, k_factor=8)
    power = (abs(unequal_links()[0]) ** 2).sum((-2, -1))
    assert_allclose(channel.noise_var, power.diagonal() / 100)
    assert_allclose(channel.error_var, power / (8 * np.outer([2, 1, 3], [4, 2, 2])))


def test_an_argument_wins_and_the_description_says_so():
    channel, description = read_channel(SAMPLES / "octave_cell.mat", noise_var=7)
    assert_array_equal(channel.noise_var, [7, 7, 7])
    assert description.splitlines()[1:] == [
        "  channel: H, cell (3, 3), as rx_user,tx_user,rx_antenna,tx_antenna",
        "  sizes: users 3, receive antennas (2, 1, 3), transmit antennas (4, 2, 1), draws 1",
        "  noise_var: from --noise-var 7, in place of the file's",
        "  error_var: 0.01 to 0.09, from the file, receiver first",
        "  signal: estimated",
        "  correlation: tx_corr and rx_corr from the file",
    ]


def test_a_sweep_may_supply_the_variances(tmp_path):
    path = write(tmp_path, "npz", estimate=links())
    channel, description = read_channel(path, swept=["snr_db", "k_factor"])
    assert not channel.noise_var.any()
    assert "error_var: from the sweep's --k-factor" in description
    with pytest.raises(ValueError, match=r"no error_var\. Pass --k-factor or --error-var \(k_f"):
        read_channel(path, swept=["snr_db"])


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("v7", {}, r"\(2, 4, 3, 3, 5\).*--axes " + MATLAB_AXES + r' \(axes="'),
        ("v7", {"axes": "rx_antenna,tx_antenna,rx_user,tx_user"}, "has 5 axes"),
        ("v7", {"axes": "rx_user,tx_user,rx_antenna,tx_antenna,draw"}, "2 receivers and 4 trans"),
        ("v7", {"axes": "rx,tx"}, "unknown name 'rx'"),
        ("v7", {"axes": "rx_user,rx_user"}, "repeats 'rx_user'"),
        ("v7", {"axes": 5}, "must list names"),
        ("v7", {"variable": "G"}, r"no variable 'G'.*H \[numeric \(2, 4, 3, 3, 5\)\]"),
        ("v7", {"variable": "settings"}, r"struct or group, which holds settings\.carrier"),
        ("v7", {"variable": "note"}, "text data"),
        ("v7", {"variable": "mask"}, "logical data"),
        ("v7", {"snr_db": 10}, "--snr-db and --noise-var.*only one"),
        ("several", {}, r"H_single.*H_integer.*--variable NAME \(variable="),
        ("several", {"variable": "H_sparse"}, r"full\(H_sparse\)"),
        ("cell_draws", {"variable": "H", "axes": "draw,rx_antenna,tx_antenna"}, "direct links"),
        ("cell_draws", {"variable": "H_transposed", "axes": "rx_antenna,tx_antenna,draw"}, "H_t"),
    ],
)
def test_wrong_options_say_what_to_type(file, options, message):
    with pytest.raises(ValueError, match=message):
        load(SAMPLES / f"octave_{file}.mat", **options)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"estimate": links().transpose(MATLAB_ORDER)}, r"is not \[\.\.\., K, K, Nr, Nt\]"),
        ({"estimate": links() * np.nan}, "finite"),
        ({"estimate": links()[:0]}, "is empty"),
        ({"estimate": links(), "noise_var": -1}, "not negative"),
        ({"estimate": links(), "rx_corr": [[1, 0.5], [0, 1]]}, "Hermitian"),
        ({"estimate": links(), "error_var": [1, 2, 3]}, "could run over"),
        ({"a": 1, "b": [1, 2]}, "nothing else looks like a channel"),
    ],
)
@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_bad_values_name_the_file_and_the_cause(tmp_path, kind, variables, message):
    with pytest.raises(ValueError, match=rf"Cannot read .*0\.data: .*{message}"):
        jo.load_channel(write(tmp_path, kind, **VARIANCES | variables))


def test_an_unfilled_block_is_refused(tmp_path):
    path = write(tmp_path, "v7", H=cell([[np.eye(2), np.empty((0, 0))], [np.eye(2), np.eye(2)]]))
    with pytest.raises(ValueError, match=r"H\{1,2\} is empty"):
        load(path)


def test_an_estimate_that_may_have_lost_an_axis_is_not_guessed(tmp_path):
    stored = links(draws=3, nt=1)[..., 0]
    path = write(tmp_path, "v7.3", estimate=stored)
    with pytest.raises(ValueError, match="one draw or 3"):
        load(path)
    assert load(path, axes="draw,rx_user,tx_user,rx_antenna,tx_antenna").batch_shape == (3,)
    assert load(write(tmp_path, "v7", estimate=stored)).batch_shape == ()  # SciPy drops none


@pytest.mark.parametrize(
    ("axes", "field", "value"),
    [
        (MATLAB_AXES, "noise_var", [[1.0], [2.0]]),
        (MATLAB_AXES, "noise_var", [[1.0, 2.0], [3.0, 4.0]]),
        (MATLAB_AXES, "error_var", np.arange(8.0).reshape(2, 2, 2)),
        (MATLAB_AXES, "tx_corr", np.eye(2)[..., None, None] * np.ones((2, 2))),
        ("draw,tx_user,rx_user,rx_antenna,tx_antenna", "error_var", [[1.0, 2.0], [3.0, 4.0]]),
        (
            "draw,tx_user,rx_user,rx_antenna,tx_antenna",
            "rx_corr",
            cell([[RX_CORR, RX_CORR], [np.eye(2), RX_CORR]]),
        ),
    ],
)
def test_a_field_with_two_readings_is_not_guessed(tmp_path, axes, field, value):
    path = write(tmp_path, "v7", H=links(2, 2, 2, 2), **VARIANCES | {field: value})
    with pytest.raises(ValueError, match=f"{field} .*could"):
        jo.load_channel(path, axes=axes)


def test_a_stray_axis_of_a_field_does_not_become_draws(tmp_path):
    path = write(tmp_path, "v7", H=links()[0].transpose(2, 3, 0, 1), error_var=np.ones((3, 3, 3)))
    with pytest.raises(ValueError, match=r"error_var has shape \(3, 3, 3\)"):
        jo.load_channel(path, axes=MATLAB_AXES.removesuffix(",draw"), snr_db=0)


def test_a_matlab_vector_may_run_over_draws(tmp_path):
    path = write(tmp_path, "v7", estimate=links(), noise_var=np.arange(5.0), error_var=0)
    assert_array_equal(jo.load_channel(path).noise_var.T, [np.arange(5)] * 3)


def test_single_precision_keeps_physical_amplitudes(tmp_path, float32):
    channel = jo.load_channel(
        write(tmp_path, "npz", estimate=links() * 1e-12), snr_db=0, k_factor=1
    )
    assert channel.estimate.dtype == np.complex64
    assert_allclose(channel.noise_var[0, 0], (abs(links()[0, 0, 0] * 1e-12) ** 2).sum(), rtol=1e-5)


def test_only_v73_needs_h5py(tmp_path, monkeypatch):
    script = "import sys, jaxoutage; sys.exit('h5py' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=REFERENCE.parents[2]).returncode == 0
    path = write(tmp_path, "v7.3", estimate=links())
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"v7\.3 file needs h5py.*`full`"):
        load(path)
