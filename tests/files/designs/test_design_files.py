import numpy as np
import pytest
import scipy.io
from files.file_samples import SAMPLES, design, least_power_design, links, write
from numpy.testing import assert_array_equal

import jaxoutage as jo
from jaxoutage._files.designs.design_file import is_design_file, read_beams


def assert_same_beams(found, expected):
    assert_array_equal(found.tx, expected.tx, strict=True)
    assert_array_equal(found.rx, expected.rx, strict=True)


def contents(path):
    if path.suffix == ".npz":
        with np.load(path) as stored:
            return dict(stored)
    found = scipy.io.loadmat(path, simplify_cells=True)
    found |= {f"design.{name}": value for name, value in found.pop("design", {}).items()}
    return {name: value for name, value in found.items() if name[0] != "_"}


def assert_holds(path, expected):
    found = contents(path)
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert_array_equal(np.squeeze(found[name]), np.squeeze(np.asarray(value)))
    assert_same_beams(jo.load_beams(path), design().beams)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_format_version_1_opens_whole(suffix):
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
    assert_holds(sample, expected)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_format_version_2_is_written_and_keeps_metadata_apart(tmp_path, suffix):
    sample, saved = SAMPLES / f"design_v2{suffix}", least_power_design()
    metadata = {"eps": 0.1, "power": 3.0, "signal": "QPSK"}
    expected = {"tx": saved.beams.tx, "rx": saved.beams.rx, "format_version": 2, **metadata}
    expected |= {name: getattr(saved, name) for name in ("rates", "outage", "converged")}
    for name in ("signal", "serving", "power", "total_power", "feasible"):
        expected[f"design.{name}"] = getattr(saved, name)
    if suffix == ".mat":
        expected |= {"tx_shape": [5, 3, 4, 1], "rx_shape": [5, 3, 2, 1]}
        expected["design.serving"] = [1, 1, 2]
    jo.save_design(tmp_path / sample.name, saved, **metadata, seed=None)
    for path in (sample, tmp_path / sample.name):
        assert_holds(path, expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_design_knows_its_setting_and_version_1_means_the_estimate(suffix):
    pairs = jo.Channel(links(), 1, 0)
    cells = jo.Channel(links()[:, :, :2], 1, 0, serving=(0, 0, 1), signal="true")
    for version, own, other, flags in [
        (1, pairs, cells, ["--signal estimated", "--serving 0,1,2"]),
        (2, cells, pairs, ["--signal true", "--serving 0,0,1"]),
    ]:
        path = SAMPLES / f"design_v{version}{suffix}"
        assert_same_beams(read_beams(path, own), design().beams)
        with pytest.warns(UserWarning) as caught:
            read_beams(path, other)
        assert all(
            flag in str(warning.message) for flag, warning in zip(flags, caught, strict=True)
        )


def test_only_a_design_file_is_called_one(tmp_path):
    assert all(map(is_design_file, [*SAMPLES.glob("design_v*"), SAMPLES / "octave_design.mat"]))
    beams = write(tmp_path, "npz", tx=np.ones((3, 2, 1)), rx=np.ones((3, 2, 1)))
    others = [beams, SAMPLES / "octave_v7.mat", SAMPLES / "octave_text.mat", tmp_path, "absent"]
    stored = contents(SAMPLES / "design_v1.npz")
    others.append(write(tmp_path, "v7", **stored, H=links()))  # a whole MATLAB workspace
    others.append(write(tmp_path, "hdf5", **stored | {"algorithm": "joint"}))
    assert not any(map(is_design_file, others))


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
        ({"format_version": 3}, "format version 3.*Upgrade"),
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
        jo.save_design(tmp_path / "beams", design())
    with pytest.raises(ValueError, match="must be a Design, not Beams"):
        jo.save_design(tmp_path / "beams.npz", design().beams)
