import numpy as np
import pytest
import scipy.io
from file_samples import SAMPLES, design, write
from numpy.testing import assert_array_equal

import jaxoutage as jo
from jaxoutage._files.designs import check_design_path


def assert_same_beams(found, expected):
    assert_array_equal(found.tx, expected.tx, strict=True)
    assert_array_equal(found.rx, expected.rx, strict=True)


def contents(path):
    if path.suffix == ".npz":
        with np.load(path) as stored:
            return dict(stored)
    return {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_format_version_1_opens_whole_and_is_what_is_written(tmp_path, suffix):
    sample, saved = SAMPLES / f"design_v1{suffix}", design()
    expected = {
        "tx": saved.beams.tx,
        "rx": saved.beams.rx,
        "rates": saved.rates,
        "outage": saved.outage,
        "converged": saved.converged,
        "format_version": 1,
        "eps": 0.1,
        "algorithm": "joint",
    }
    if suffix == ".mat":
        expected |= {"tx_shape": [5, 3, 4, 1], "rx_shape": [5, 3, 2, 1]}
    jo.save_design(tmp_path / sample.name, saved, eps=0.1, algorithm="joint", seed=None)
    for path in (sample, tmp_path / sample.name):
        found = contents(path)
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            assert_array_equal(np.squeeze(found[name]), np.squeeze(np.asarray(value)))
        assert_same_beams(jo.load_beams(path), saved.beams)


@pytest.mark.parametrize("name", ["beams.npz", "beams.MAT"])
@pytest.mark.parametrize(
    "sizes", [{"batch": ()}, {"batch": (6, 5), "streams": 2}, {"batch": (1,), "nr": 1, "nt": 1}]
)
def test_round_trip(tmp_path, name, sizes):
    jo.save_design(tmp_path / name, design(**sizes))
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert_same_beams(jo.load_beams(tmp_path / name), design(**sizes).beams)


def test_beams_that_octave_saved_again_regain_their_stream_axis():
    assert contents(SAMPLES / "octave_design.mat")["tx"].shape == (5, 3, 4)
    assert_same_beams(jo.load_beams(SAMPLES / "octave_design.mat"), design().beams)


def test_dropped_axes_are_restored_or_refused_never_guessed(tmp_path):
    beams = design(nr=4).beams  # without its last axis, it would pass for one draw of four streams
    dropped = {"tx": np.asarray(beams.tx[..., 0]), "rx": np.asarray(beams.rx[..., 0])}
    shapes = dict.fromkeys(["tx_shape", "rx_shape"], np.array([5.0, 3, 4, 1]))
    assert_same_beams(jo.load_beams(write(tmp_path, "v7.3", **dropped, **shapes)), beams)
    for extra in ({}, shapes | {"tx_shape": np.array([3.0, 5, 4, 1])}):
        with pytest.raises(ValueError, match="Set tx_shape"):
            jo.load_beams(write(tmp_path, "v7.3", **dropped, **extra))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"format_version": 2}, "format version 2.*Upgrade"),
        ({"format_version": 0.5}, "format_version"),
        ({"estimate": 1}, "no tx, only estimate"),
        ({"tx": np.ones((5, 3, 2, 1)), "rx": np.ones((3, 2, 1))}, "differ in their draws"),
    ],
)
def test_other_files_are_refused(tmp_path, variables, message):
    with pytest.raises(ValueError, match=message):
        jo.load_beams(write(tmp_path, "npz", **variables))


@pytest.mark.parametrize("metadata", [{"rates": 1}, {"_hidden": 1}, {"options": {"a": 1}}])
def test_metadata_must_be_plain_and_under_a_free_name(tmp_path, metadata):
    with pytest.raises(ValueError, match=next(iter(metadata))):
        jo.save_design(tmp_path / "beams.npz", design(), **metadata)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_keeps_the_old_design(tmp_path, monkeypatch):
    def fail_halfway(file, *args, **kwargs):
        file.write(b"MATLAB")
        raise OSError(28, "No space left on device")

    path = tmp_path / "beams.mat"
    jo.save_design(path, design())
    monkeypatch.setattr(scipy.io, "savemat", fail_halfway)
    with pytest.raises(OSError, match="unchanged"):
        jo.save_design(path, design(streams=2))
    assert list(tmp_path.iterdir()) == [path]
    assert_same_beams(jo.load_beams(path), design().beams)


def test_wrong_arguments(tmp_path):
    with pytest.raises(ValueError, match=r"\.npz or \.mat"):
        check_design_path(tmp_path / "beams")
    with pytest.raises(ValueError, match="must be a Design, not Beams"):
        jo.save_design(tmp_path / "beams.npz", design().beams)
