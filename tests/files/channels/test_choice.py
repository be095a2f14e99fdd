"""Picking the channel out of a workspace: one entry of a cell, or one of several variables."""

import re

import numpy as np
import pytest
from files.file_samples import SAMPLES, cell, links, load, structs, unequal_links, write
from numpy.testing import assert_array_equal

import jaxoutage as jo
from jaxoutage._files.channels.load import read_channel

pytestmark = pytest.mark.filterwarnings("error")

ROWS = "rx_user,tx_antenna"
SHAPES = [(4, 8), (2, 4), (6, 16), (3, 5)]
DOWNLINKS = [np.arange(users * nt).reshape(users, nt) + 1j for users, nt in SHAPES]


def rows(path, variable):
    return load(path, variable=variable, axes=ROWS).estimate[:, 0, 0]


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
def test_subscripts_pick_an_entry_as_in_matlab(tmp_path, kind):
    path = write(tmp_path, kind, H=cell([DOWNLINKS[:2], DOWNLINKS[2:]]))
    for variable, number in {"H{1}": 0, "H{2}": 2, "H{1,2}": 1, "H{2, 2}": 3}.items():
        assert_array_equal(rows(path, variable), DOWNLINKS[number])
    description = read_channel(path, variable="H{3}", axes=ROWS, snr_db=0, k_factor=1)[1]
    assert "channel: H{3}, numeric (2, 4)" in description


@pytest.mark.parametrize("axes", [None, ROWS, f"draw,{ROWS}"])
@pytest.mark.parametrize(
    "variables",
    [
        {"H": cell([DOWNLINKS])},
        {"ch": {"H": cell([DOWNLINKS])}},
        {"run": structs([[{"H": h} for h in DOWNLINKS]])},
        {"H_re": cell([[h.real for h in DOWNLINKS]]), "H_im": cell([[h.imag for h in DOWNLINKS]])},
    ],
    ids=["cell", "cell in a struct", "struct array", "two parts"],
)
def test_the_refusal_of_unequal_entries_says_how_to_pick_one(tmp_path, variables, axes):
    path = write(tmp_path, "v7", **variables)
    with pytest.raises(ValueError) as caught:
        load(path, axes=axes)
    variable = re.search(r"--variable '(.*?)'", str(caught.value))[1]
    assert_array_equal(rows(path, variable), DOWNLINKS[0])


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
def test_a_picked_struct_brings_its_own_fields(tmp_path, kind):
    runs = [{"H": h, "noise_var": np.arange(1.0, len(h) + 1)} for h in DOWNLINKS]
    path = write(tmp_path, kind, run=structs([runs]), error_var=0.5)
    channel = jo.load_channel(path, variable="run(2).H", axes=ROWS)
    assert_array_equal(channel.estimate[:, 0, 0], DOWNLINKS[1])
    assert_array_equal(channel.noise_var, [1, 2])


def test_subscripts_in_nested_cells_and_under_a_path_through_every_entry(tmp_path):
    nested = cell([[cell([DOWNLINKS[:2]]), "a label"]])
    assert_array_equal(rows(write(tmp_path, "v7", H=nested), "H{1}{2}"), DOWNLINKS[1])
    axes, variable = "tx_user,rx_antenna,tx_antenna,draw", "dataset{i}.user{3}.channel"
    channel = load(SAMPLES / "octave_structs.mat", variable=variable, axes=axes, serving=0)
    assert_array_equal(channel.estimate, unequal_links()[:, 2:])


@pytest.mark.parametrize("variable", ["H{0}", "H{5}", "H{2,1}", "H{1,1,2}", "H{1}(2)"])
def test_a_subscript_that_picks_nothing(tmp_path, variable):
    with pytest.raises(ValueError, match=r"has no entry .* count from 1"):
        rows(write(tmp_path, "v7", H=cell([DOWNLINKS])), variable)


@pytest.mark.parametrize("others", [2, 20])
@pytest.mark.parametrize("variable", [None, "G"])
def test_the_likeliest_candidate_is_listed_first(tmp_path, others, variable):
    results = {f"rates{n}": np.ones((10, 5, 3)) for n in range(others)}
    path = write(tmp_path, "v7", **results, H=DOWNLINKS[0])
    with pytest.raises(ValueError, match=r"(channel:|only) H \[numeric \(4, 8\)\], rates0"):
        rows(path, variable)


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
def test_quadrigas_cell_with_one_base_station_needs_no_serving(tmp_path, kind):
    expected = links(draws=6 * 5)[:, :, :1].reshape(6, 5, 3, 1, 2, 4)
    stored = cell([[expected[:, :, k, 0].transpose(2, 3, 0, 1)] for k in range(3)])
    channel = load(write(tmp_path, kind, H=stored), axes="rx_antenna,tx_antenna,draw,draw")
    assert_array_equal(channel.estimate, expected, strict=True)
    assert channel.serving == (0, 0, 0)


def test_so_do_the_recipes_for_sionna_and_deepmimo(tmp_path):
    expected = links()[:, :, :1]
    sionna = write(tmp_path, "npy", h=np.einsum("bkirt->bkrit", expected)[..., None, None])
    channel = load(sionna, axes="draw,rx_user,rx_antenna,tx_user,tx_antenna,draw,draw")
    assert_array_equal(channel.estimate[:, 0, 0], expected)
    users = [{"channel": expected[:, k, 0].transpose(1, 2, 0)} for k in range(3)]
    deepmimo = write(tmp_path, "v7", dataset=cell([[{"user": cell([users])}]]))
    channel = load(deepmimo, axes="tx_user,rx_user,rx_antenna,tx_antenna,draw")
    assert_array_equal(channel.estimate, expected)
    assert channel.serving == (0, 0, 0)
