"""Beams made elsewhere must come back as the columns that were meant."""

import numpy as np
import pytest
from files.file_samples import SAMPLES, cell, design, links, unequal_links, write
from numpy.testing import assert_array_equal

import jaxoutage as jo
from jaxoutage._files.designs.design_file import is_design_file, read_beams

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def channel(**sizes):
    return jo.Channel(links(**sizes), 1, 0)


def columns(**sizes):
    beams = design(**sizes).beams
    return np.asarray(beams.tx), np.asarray(beams.rx)


def in_cell(array, axes):
    grid = np.empty(array.shape[:axes], object)
    for index in np.ndindex(grid.shape):
        grid[index] = array[index]
    return grid.reshape(grid.shape + (1,) * (2 - axes))


LAYOUTS = {
    "ours": lambda x: x,
    "matlab": lambda x: x.transpose(2, 3, 1, 0),
    "V{k}(t,s,n)": lambda x: in_cell(x.transpose(1, 2, 3, 0), 1),
    "V{k,n}": lambda x: in_cell(x.swapaxes(0, 1), 2),
    "V{n,k}": lambda x: in_cell(x, 2),
    "V{n}(t,s,k)": lambda x: in_cell(x.transpose(0, 2, 3, 1), 1).T,
}


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["v7", "v7.3"])
def test_usual_layouts(tmp_path, kind, layout, streams):
    tx, rx = columns(streams=streams)
    path = write(tmp_path, kind, tx=LAYOUTS[layout](tx), rx=LAYOUTS[layout](rx))
    beams = read_beams(path, channel())
    assert_array_equal(beams.tx, tx, strict=True)
    assert_array_equal(beams.rx, rx, strict=True)


@pytest.mark.parametrize("order", ["nkt", "tkn", "ntk", "ktn"])
@pytest.mark.parametrize("kind", ["npz", "v7.3"])
def test_one_stream_needs_no_axis_and_one_antenna_no_rx(tmp_path, kind, order):
    tx, _ = columns()
    path = write(tmp_path, kind, tx=np.einsum(f"nkt->{order}", tx[..., 0]))
    beams = read_beams(path, channel(nr=1))
    assert_array_equal(beams.tx, tx, strict=True)
    assert_array_equal(beams.rx, np.ones((5, 3, 1, 1)))
    with pytest.raises(ValueError, match="no rx, but receivers have up to 2"):
        read_beams(path, channel())


def test_draws_may_share_beams_and_a_failed_draw_stays_nan(tmp_path):
    tx, rx = columns()
    assert_array_equal(read_beams(write(tmp_path, "npz", tx=tx[0], rx=rx[0]), channel()).tx, tx[0])
    tx = np.where(np.arange(5)[:, None, None, None] == 2, np.nan, tx)
    with pytest.warns(UserWarning, match="In draw 2, the beams are missing, NaN"):
        assert_array_equal(read_beams(write(tmp_path, "npz", tx=tx, rx=rx), channel()).tx, tx)


def test_an_empty_entry_costs_its_draw_and_is_refused_if_that_is_every_draw(tmp_path):
    tx, _ = columns()
    stored = in_cell(tx, 2)
    stored[2, 1] = np.empty((0, 0))
    with pytest.warns(UserWarning, match=r"tx\{3,2\} is empty|In draw 2 \(user 1\)"):
        beams = read_beams(write(tmp_path, "v7", tx=stored), channel(nr=1))
    assert np.isnan(beams.tx[2, 1]).all()
    assert_array_equal(beams.tx[3:], tx[3:])
    with pytest.raises(ValueError, match=r"tx\{1,2\} is empty. Store zeros for a user who is off"):
        read_beams(write(tmp_path, "v7", tx=stored[2:3]), channel(nr=1)[0])


def test_a_square_precoder_is_ambiguous_until_its_axes_are_named(tmp_path):
    precoder, single = links(nt=3)[0, 0, :, 0], channel(nr=1, nt=3)[0]
    path = write(tmp_path, "v7", tx=precoder)
    with pytest.warns(UserWarning, match="read as antenna,user.*axes user,antenna"):
        assert_array_equal(read_beams(path, single).tx[..., 0], precoder.T)
    assert_array_equal(read_beams(path, single, axes="user,antenna").tx[..., 0], precoder)


def test_users_of_unequal_size(tmp_path):
    unequal = jo.Channel(unequal_links()[0], 1, 0, rx_antennas=(2, 1, 3), tx_antennas=(4, 2, 1))
    tx = [np.ones((4, 2)), 2j * np.ones((2, 1)), 3 * np.ones((1, 1))]
    rx = [np.eye(2), np.ones((1, 1)), np.ones((3, 1))]
    beams = read_beams(write(tmp_path, "v7", tx=cell([tx]), rx=cell([rx])), unequal)
    assert_array_equal(beams.tx, jo.Beams(tx, rx).tx)
    assert_array_equal(beams.rx, jo.Beams(tx, rx).rx)
    for rows in (1, 3):
        wrong = cell([[tx[0], np.ones((rows, 1)), tx[2]]])
        with pytest.raises(ValueError, match=r"\(4, 2, 1\) antennas"):
            read_beams(write(tmp_path, "v7", tx=wrong, rx=cell([rx])), unequal)


@pytest.mark.parametrize("name", ["design_v1.npz", "design_v1.mat", "octave_design.mat"])
def test_design_files_must_be_for_the_channel(name):
    assert is_design_file(SAMPLES / name)
    assert_array_equal(read_beams(SAMPLES / name, channel()).tx, columns()[0])
    with pytest.raises(ValueError, match="this channel needs"):
        read_beams(SAMPLES / name, channel(nt=1))
    with pytest.raises(ValueError, match="designed for"):
        read_beams(SAMPLES / name, channel(draws=1))


def test_errors_name_the_cure(tmp_path):
    tx, rx = columns(batch=(7,))
    path = write(tmp_path, "npz", tx=tx, rx=rx)
    with pytest.raises(ValueError, match=r"needs \[5, 3, 4, d\] and \[5, 3, 2, d\].*axes"):
        read_beams(path, channel())
    with pytest.raises(ValueError, match="unknown name 'beam'"):
        read_beams(path, channel(), axes="draw,beam")
    with pytest.raises(ValueError, match="no tx, only W"):
        read_beams(write(tmp_path, "npz", W=tx), channel())


def test_nothing_else_is_a_design_file(tmp_path):
    tx, rx = columns()
    plain = write(tmp_path, "npz", tx=tx, rx=rx)
    others = [SAMPLES / "octave_v7.mat", SAMPLES / "octave_text.mat", tmp_path, "~absent", "\0"]
    assert not any(map(is_design_file, [plain, *others]))
