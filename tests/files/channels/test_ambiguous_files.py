"""A file that could mean two channels warns, and what the message says to type gives the other."""

import re

import numpy as np
import pytest
from files.file_samples import MATLAB_AXES, OUR_AXES, SAMPLES, VARIANCES, cell, links, load, write
from numpy.testing import assert_array_equal

import jaxoutage as jo

pytestmark = pytest.mark.filterwarnings("error")

SIONNA_AXES = "draw,rx_user,rx_antenna,tx_user,tx_antenna,draw,draw"
SIONNA = links(8 * 14 * 12, 2, 2, 2).reshape(8, 14, 12, 2, 2, 2, 2)
TX_CORR = np.eye(4) + 0.25


def in_matlab_order(estimate):
    return estimate.transpose(3, 4, 1, 2, 0)


def as_sionna(estimate):
    return np.einsum("bsfkirt->bkritsf", estimate)


def load_with_warning(path, **options):
    with pytest.warns(UserWarning) as caught:
        channel = load(path, **options)
    (warning,) = caught
    assert warning.filename.endswith("file_samples.py")
    return channel, str(warning.message)


def refusal(path, **options):
    with pytest.raises(ValueError) as caught:
        load(path, **options)
    return str(caught.value)


def offered(message):
    return re.findall(r'axes="([a-z_,]+)"', message)


@pytest.mark.parametrize(
    ("real", "imag"),
    [
        *[("H_real", "H_imag"), ("H_re", "H_im"), ("HRe", "HIm"), ("real_H", "imag_H")],
        *[("Hr", "Hi"), ("H_I", "H_Q"), ("real", "imag"), ("H", "H_imag")],
    ],
)
@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_named_parts_are_joined(tmp_path, kind, real, imag):
    path = write(tmp_path, kind, **{real: links().real, imag: links().imag})
    assert_array_equal(load(path, axes=OUR_AXES).estimate, links())


@pytest.mark.parametrize("real", ["estimate", "estimate_real"])
@pytest.mark.parametrize("kind", ["npz", "v7.3", "hdf5"])
def test_parts_of_the_estimate_and_of_a_correlation(tmp_path, kind, real):
    rx_corr = np.array([[1, 0.5j], [-0.5j, 1]])
    parts = {real: links().real, "estimate_imag": links().imag}
    channel = load(write(tmp_path, kind, **parts, rx_corr=rx_corr.real, rx_corr_imag=rx_corr.imag))
    assert_array_equal(channel.estimate, links())
    assert_array_equal(channel.rx_corr[0, 0, 0], rx_corr)


def test_parts_in_a_group_and_in_cells(tmp_path):
    path = write(tmp_path, "hdf5", estimate={"re": links().real, "im": links().imag})
    assert_array_equal(load(path).estimate, links())
    path = write(tmp_path, "v7", H_re=cell(links()[0].real), H_im=cell(links()[0].imag))
    assert_array_equal(load(path).estimate, links()[0])


def test_asking_for_one_part_does_not_halve_the_channel(tmp_path):
    path = write(tmp_path, "npz", H_real=links().real, H_imag=links().imag)
    channel, message = load_with_warning(path, variable="H_real", axes=OUR_AXES)
    assert_array_equal(channel.estimate, links())
    assert 'variable="H"' in message
    assert_array_equal(load(path, variable="H", axes=OUR_AXES).estimate, links())


def test_parts_that_do_not_match_and_complex_arrays_are_not_joined(tmp_path):
    path = write(tmp_path, "npz", estimate=links().real, estimate_imag=links()[0].imag)
    assert "estimate_imag" in load_with_warning(path)[1]
    assert "several variables" in refusal(write(tmp_path, "npz", H_r=links(), H_i=links()))


@pytest.mark.parametrize(
    ("expected", "stored", "axis"),
    [
        (links(), links(), 0),
        (links(), links(), 1),
        (links()[0], links()[0], 0),
        (links(1, 2, 2, 3), links(1, 2, 2, 3)[0], 0),
        (links(1, 3, 3, 4), links(1, 3, 3, 4)[0], -1),
        (links(100, 3, 1, 1), links(100, 3, 1, 1)[..., 0, 0].transpose(1, 2, 0), -1),
    ],
)
def test_an_axis_of_parts_in_an_estimate(tmp_path, expected, stored, axis):
    path = write(tmp_path, "npz", estimate=np.stack([stored.real, stored.imag], axis))
    with pytest.warns(UserWarning) as caught:
        by_default = load(path)
    message = next(str(w.message) for w in caught if "real and imaginary" in str(w.message))
    other, own = offered(message)
    assert_array_equal(np.squeeze(load(path, axes=other).estimate), np.squeeze(expected))
    assert_array_equal(load(path, axes=own).estimate, by_default.estimate)


def test_parts_are_not_silently_two_antennas(tmp_path):
    stored = links(nr=1)[..., 0, :]
    path = write(tmp_path, "npy", h=np.stack([stored.real, stored.imag], -1))
    (axes,) = offered(load_with_warning(path, axes=OUR_AXES)[1])
    assert axes in offered(refusal(path))
    assert_array_equal(load(path, axes=axes).estimate, links(nr=1))


def test_an_axis_of_parts_in_another_array(tmp_path):
    stored = in_matlab_order(links())
    path = write(tmp_path, "v7", H=np.stack([stored.real, stored.imag], -1))
    assert offered(refusal(path))[0] == f"{MATLAB_AXES},real_imag"
    assert offered(load_with_warning(path, axes=f"{MATLAB_AXES},draw")[1]) == [
        f"{MATLAB_AXES},real_imag"
    ]
    assert_array_equal(load(path, axes=f"{MATLAB_AXES},real_imag").estimate, links())
    assert "size 2" in refusal(path, axes=MATLAB_AXES.replace("draw", "real_imag,draw"))


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
@pytest.mark.parametrize(
    ("expected", "stored"),
    [
        (links(1, 3, 2, 2)[0], in_matlab_order(links(1, 3, 2, 2))[..., 0]),
        (links(100, 2, 2, 2), in_matlab_order(links(100, 2, 2, 2))),
        (links(100, 3, 1, 1), in_matlab_order(links(100, 3, 1, 1))[0, 0]),
        (SIONNA, as_sionna(SIONNA)),
    ],
)
def test_an_estimate_in_another_usual_order(tmp_path, kind, expected, stored):
    path = write(tmp_path, kind, estimate=stored)
    by_default, message = load_with_warning(path)
    assert_array_equal(np.squeeze(by_default.estimate), stored)
    other, own = offered(message)
    assert_array_equal(load(path, axes=other).estimate, expected, strict=True)
    assert_array_equal(load(path, axes=own).estimate, by_default.estimate)


def test_a_downlinks_users_are_not_taken_for_idle_transmitters(tmp_path):
    path = write(tmp_path, "npz", estimate=links(3)[:, :, 0], serving=[0, 0, 0])
    assert offered(load_with_warning(path)[1])[0] == "draw,rx_user,rx_antenna,tx_antenna"


def test_numpy_files_warn_only_for_sionnas_order_or_unlikely_sizes(tmp_path):
    for stored in (as_sionna(SIONNA), in_matlab_order(links(100, 2, 2, 2))):
        assert (
            "another usual order" in load_with_warning(write(tmp_path, "npz", estimate=stored))[1]
        )


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        *[("npz", shape) for shape in [(3, 3, 2, 2), (8, 2, 2, 2, 2), (2, 3, 3, 3, 3)]],
        *[("v7", shape) for shape in [(3, 3, 2, 4), (16, 3, 3, 2, 2), (100, 2, 2, 2, 2)]],
        ("v7", (3, 3, 1, 1)),
        ("v7.3", (100, 3, 3)),
    ],
)
def test_a_clean_file_loads_in_silence(tmp_path, kind, shape):
    estimate = np.arange(np.prod(shape)).reshape(shape) + 1j
    beside = {"H_true": estimate, "positions": np.ones((3, 2)), "signal": np.ones(9), "R": 2.0}
    channel = load(write(tmp_path, kind, estimate=estimate, **beside, correlation=0.5, note="hi"))
    assert_array_equal(np.squeeze(channel.estimate), np.squeeze(estimate))


@pytest.mark.parametrize(
    ("stored", "axes"),
    [
        (in_matlab_order(links()), MATLAB_AXES),
        (in_matlab_order(links(3, 3, 1, 1))[0, 0], "rx_user,tx_user,draw"),
        (links(1, 3, 3, 3)[0], MATLAB_AXES.removesuffix(",draw")),
    ],
)
def test_errors_about_an_estimate_list_the_usual_orders(tmp_path, stored, axes):
    assert axes in offered(refusal(write(tmp_path, "v7.3", estimate=stored)))


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
@pytest.mark.parametrize("name", ["H", "samples"])
def test_a_cell_of_draws_beside_a_square_cell_is_named(tmp_path, kind, name):
    draws = cell([[draw.transpose(2, 3, 0, 1)] for draw in links()])
    path = write(tmp_path, kind, **{name: draws}, V=cell(links()[0]))
    channel, message = load_with_warning(path)
    assert_array_equal(channel.estimate, links()[0])
    assert f'variable="{name}"' in message
    assert load(path, variable="V").batch_shape == ()


def test_a_complex_matrix_beside_a_real_array_is_named(tmp_path):
    path = write(tmp_path, "v7", H=links()[0, ..., 0, 0], rate=np.ones((3, 3, 10)))
    assert 'variable="H"' in load_with_warning(path, axes="rx_user,tx_user,draw")[1]
    assert 'variable="H"' in refusal(path)


def test_lesser_variables_cause_no_warning(tmp_path):
    beside = {"V": cell([[np.ones((4, 1)) * 1j] * 3]), "W": np.eye(4) * 1j, "gain": np.eye(3)}
    labels = cell([["a", "b"], ["c", "d"]])
    path = write(tmp_path, "v7", H=links(), **beside, labels=labels, site={"xyz": np.eye(3)})
    assert_array_equal(load(path, axes=OUR_AXES).estimate, links())


@pytest.mark.parametrize(
    ("estimate", "field", "value"),
    [
        (links()[0], "noise_var", [[0.1], [0.2], [0.3]]),
        (links(1), "noise_var", [[0.1], [0.2], [0.3]]),
        (links(), "error_var", np.ones((3, 1, 1, 1))),
        (links()[0], "tx_corr", np.broadcast_to(TX_CORR, (3, 1, 1, 4, 4))),
    ],
)
def test_a_field_that_adds_draws(tmp_path, estimate, field, value):
    path = write(tmp_path, "npz", estimate=estimate, **VARIANCES | {field: value})
    with pytest.warns(UserWarning, match=f"{field} has shape .* makes 3 draws"):
        assert jo.load_channel(path).batch_shape[0] == 3


def test_a_field_that_adds_none(tmp_path):
    path = write(tmp_path, "npz", estimate=links(), noise_var=np.ones((5, 1)), error_var=0)
    assert jo.load_channel(path).batch_shape == (5,)


@pytest.mark.parametrize(
    "name",
    ["Tx_corr", "txCorr", "corr_tx", "tx_correlation", "tx_cor", "tx_crr", "Rtx", "R_t", "R"],
)
def test_a_correlation_under_another_name(tmp_path, name):
    channel, message = load_with_warning(
        write(tmp_path, "npz", estimate=links(), **{name: TX_CORR})
    )
    assert channel.tx_corr is None
    assert f"{name} was not read" in message
    assert "tx_corr" in message
    load(write(tmp_path, "npz", estimate=links(), tx_corr=TX_CORR, **{name: TX_CORR}))


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"params": {"rx_corr": np.eye(2)}}, "params.rx_corr was not read"),
        ({"Serving": [1, 1, 2]}, "Serving was not read"),
        ({"Signal": "true"}, "--signal"),
        ({"signal": "True"}, "--signal"),
        ({"signal": True}, "--signal"),
    ],
)
def test_other_fields_that_were_passed_over(tmp_path, variables, expected):
    assert expected in load_with_warning(write(tmp_path, "v7", estimate=links(), **variables))[1]


def test_a_missing_variance_points_to_its_misspelling(tmp_path):
    with pytest.raises(ValueError, match=r"no noise_var.*NoiseVar"):
        jo.load_channel(write(tmp_path, "npz", estimate=links(), NoiseVar=1, error_var=0))


@pytest.mark.parametrize("kind", ["npz", "v7"])
@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((3, 3, 100), ["rx_user,tx_user,draw"]),
        ((100, 3, 3), ["draw,rx_user,tx_user"]),
        ((2, 2, 2, 2, 100), [MATLAB_AXES]),
        ((8, 2, 2, 2, 2, 14, 12), [SIONNA_AXES]),
        ((8, 4, 1, 1, 8, 14, 12), [SIONNA_AXES]),
        ((100, 4, 8), ["draw,rx_user,tx_antenna"]),
        ((4, 1, 32, 100), ["rx_user,rx_antenna,tx_antenna,draw"]),
        ((900, 1, 8, 4), []),
        ((6, 12), ["rx_user,tx_antenna", "tx_antenna,rx_user"]),
        ((600, 1200), []),
    ],
)
def test_only_plausible_examples_are_given(tmp_path, kind, shape, expected):
    message = refusal(write(tmp_path, kind, H=np.ones(shape, complex)))
    assert offered(message) == expected
    assert expected or "DeepMIMO" in message


def test_the_recipe_for_a_block_matrix(tmp_path):
    matrix = np.block([list(row) for row in links()[0]])
    recipe = re.search(r"(H\.reshape.*) in NumPy", refusal(write(tmp_path, "npz", H=matrix)))[1]
    assert_array_equal(eval(recipe, {"H": matrix, "K": 3, "Nr": 2, "Nt": 4}), links()[0])


def test_octaves_own_hdf5_is_not_taken_for_h5pys():
    assert "save -v7" in refusal(SAMPLES / "octave_hdf5.mat")


@pytest.mark.parametrize(
    ("shape", "axes", "sizes"),
    [
        ((4, 100), "rx_user,tx_antenna", (4, 100)),
        ((100, 4), "tx_antenna,rx_user", (4, 100)),
        ((4, 8), "rx_user,tx_antenna", (4, 8)),
        ((4, 4), "rx_user,tx_antenna", (4, 4)),
        ((1, 512), "rx_user,tx_antenna", (1, 512)),
        ((4, 100, 500), "rx_user,tx_antenna,draw", (4, 100)),
    ],
)
def test_a_matrix_of_users_by_antennas_is_offered_its_axes(tmp_path, shape, axes, sizes):
    np.save(path := tmp_path / "H.npy", np.full(shape, 1j))
    with pytest.raises(ValueError, match=f"--axes {axes} "):
        jo.load_channel(path, noise_var=1, error_var=1)
    channel = jo.load_channel(path, axes=axes, noise_var=1, error_var=1)
    assert (channel.users, *channel.tx_antennas) == sizes
