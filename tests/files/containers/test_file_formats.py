"""Unusual, damaged, foreign and oversized files."""

import io
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from files.file_samples import MATLAB_AXES, SAMPLES, cell, design, links, load, write
from numpy.testing import assert_array_equal

import jaxoutage as jo
from jaxoutage._files.containers import archive, hdf5
from jaxoutage._files.containers.formats import open_archive

SMALL = {"estimate": links(1, 2, 1, 2), "rx_corr": np.full((1, 1), 2.0)}


def read_all(path):
    with open_archive(path, 2**20) as file:
        return {name: file.read(name) for name in file.catalogue()}


def stored(tmp_path, content):
    path = tmp_path / "channels.mat"
    path.write_bytes(content)
    return path


def element(code, data, order="<"):
    return struct.pack(order + "II", code, len(data)) + data + bytes(-len(data) % 8)


def mat5(shape, *parts, flags=6, order="<", compress=False, trailing=b""):
    """A file with one variable H, from pairs of a type code and its bytes."""
    heading = [
        (6, struct.pack(order + "II", flags, 0)),
        (5, np.array(shape, order + "i4").tobytes()),
    ]
    body = b"".join(element(*part, order) for part in (*heading, (1, b"H"), *parts))
    variable = element(14, body, order)
    if compress:
        packed = zlib.compress(variable + trailing)
        variable = struct.pack(order + "II", 15, len(packed)) + packed
    return b"MATLAB 5.0".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49) + variable


def assert_refused_in_little_memory(path, message, **options):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load(path, **options)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("order", "<>")
def test_either_byte_order_agrees_with_scipy(tmp_path, order, compress):
    values = links().ravel("F")
    parts = [(9, part.astype(order + "f8").tobytes()) for part in (values.real, values.imag)]
    path = stored(
        tmp_path, mat5(links().shape, *parts, flags=0x806, order=order, compress=compress)
    )
    assert_array_equal(scipy.io.loadmat(path)["H"], links())
    assert_array_equal(read_all(path)["H"], links())


def test_an_appended_variable_replaces_the_earlier_one(tmp_path):
    old, new = (mat5((1, 1), (9, struct.pack("<d", value))) for value in (1, 2))
    assert read_all(stored(tmp_path, old + new[128:]))["H"] == 2


def test_doubles_stored_as_integers_keep_their_precision(tmp_path):
    parts = (5, struct.pack("<i", 2**24 + 1)), (9, struct.pack("<d", 0.1))
    assert read_all(stored(tmp_path, mat5((1, 1), *parts, flags=0x806)))["H"] == 2**24 + 1 + 0.1j


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((SAMPLES / "octave_text.mat").read_bytes(), "text format.*save -v7"),
        ((SAMPLES / "octave_binary.mat").read_bytes(), "binary format.*save -v7"),
        ((SAMPLES / "octave_v4.mat").read_bytes(), "v5 to v7.3.*save -v7"),
        (pickle.dumps([1.0]), "pickle"),
        (b"1,2\n3,4\n" * 50, "not a NumPy"),
        (bytes(500), "not a NumPy"),
        (b"", "empty"),
        (mat5((1, 1), (8, bytes(8))), "damaged"),
        (mat5((1, 1), (200, bytes(8))), "damaged"),
        (mat5((1, 1), (9, bytes(8)), flags=0x806), "damaged"),
        (mat5((1, 1), (9, bytes(8)), (9, bytes(8))), "holds more"),
        (mat5((-1, 1), (9, bytes(8))), "negative size"),
        (mat5((2**20, 2**20), (9, bytes(8))), "above the limit"),
        (mat5((2**12, 2**12), flags=1), "above the limit"),
        (mat5((1, 1), (9, bytes(8)), compress=True, trailing=bytes(2**23)), "not of the size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_foreign_and_malformed_files(tmp_path, content, message):
    assert_refused_in_little_memory(stored(tmp_path, content), message)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.npz: No such file"):
        load(tmp_path / "absent.npz")
    with pytest.raises(OSError, match="is a folder"):
        load(tmp_path)


@pytest.mark.parametrize("kind", ["npy", "npz", "deflated", "v6", "v7", "v7.3"])
def test_a_cut_off_file_is_refused(tmp_path, kind):
    content = write(tmp_path, kind, H=links()).read_bytes()
    for size in (*range(6, len(content), 97), len(content) - 1):
        with pytest.raises(ValueError, match="cut off"):
            read_all(stored(tmp_path, content[:size]))


@pytest.mark.parametrize("kind", ["npz", "deflated", "v7"])
def test_no_changed_byte_misreads_a_file_with_checksums(tmp_path, kind):
    content = write(tmp_path, kind, **SMALL).read_bytes()
    for position in range(len(content)):
        changed = bytearray(content)
        changed[position] ^= 0x41
        try:
            found = read_all(stored(tmp_path, changed))
        except ValueError as error:
            assert "\n" not in str(error)
        else:
            np.testing.assert_equal(found, SMALL)


def test_no_changed_byte_crashes_the_reader_of_uncompressed_cells(tmp_path):
    blocks = cell([[np.eye(2) * 1j, np.ones((2, 1))]])
    content = write(tmp_path, "v6", ch={"H": blocks}).read_bytes()
    refused = 0
    for position in range(128, len(content)):
        changed = bytearray(content)
        changed[position] ^= 0x81
        try:
            read_all(stored(tmp_path, changed))
        except ValueError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("kind", ["npy", "npz", "deflated", "v6", "v7", "v7.3"])
def test_the_limit_applies_before_loading(tmp_path, kind):
    path = write(tmp_path, kind, estimate=np.zeros((2**17, 2, 2, 1, 2)))
    message = r"16,777,216 bytes.*--max-bytes \(max_bytes="
    assert_refused_in_little_memory(path, message, max_bytes=2**23)


@pytest.mark.parametrize("kind", ["deflated", "v7", "v7.3"])
def test_other_variables_are_not_loaded(tmp_path, kind):
    path = write(tmp_path, kind, estimate=links(), other=np.zeros((2**10, 2**8)))
    assert_array_equal(load(path, max_bytes=2**15).estimate, links())


def test_the_limit_counts_fields_that_multiply_the_draws(tmp_path):
    path = write(tmp_path, "npz", estimate=links(100), noise_var=np.ones((100, 1, 1)), error_var=0)
    with pytest.raises(ValueError, match="above the limit"):
        jo.load_channel(path, max_bytes=2**20)


def test_a_numpy_header_that_overstates_its_data(tmp_path):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (2**20, 2, 2, 2, 2)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(tmp_path / "short.npz", "w") as file:
        file.writestr("estimate.npy", header.getvalue())
    assert_refused_in_little_memory(tmp_path / "short.npz", "declares 134,217,728 bytes but has 0")


@pytest.mark.parametrize("kind", ["npy", "npz"])
def test_pickled_arrays_are_never_loaded(tmp_path, kind):
    with pytest.raises(ValueError, match="never loaded"):
        load(write(tmp_path, kind, estimate=cell([[np.eye(2)]])))


@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3", "hdf5"])
def test_a_file_beyond_memory_is_refused_before_any_of_it_is_read(tmp_path, kind, monkeypatch):
    path = write(tmp_path, kind, estimate=np.zeros((2**14, 2, 2, 1, 2)))
    monkeypatch.setattr(archive, "_SURE_TO_FIT", 0)
    monkeypatch.setattr(archive, "host_memory", lambda: 2**20)
    monkeypatch.delattr(hdf5, "_read_dataset")
    assert_refused_in_little_memory(path, "does not fit in memory", max_bytes=2**60)


def test_a_v73_file_of_petabytes_is_refused(tmp_path):
    path = write(tmp_path, "v7.3", note="text")
    with h5py.File(path, "r+") as file:
        file.create_dataset("estimate", (2, 2, 2, 2, 2**45), float, chunks=(2, 2, 2, 2, 2**10))
        file["estimate"].attrs["MATLAB_class"] = np.bytes_("double")
    assert_refused_in_little_memory(path, "does not fit in memory", max_bytes=2**70)


def test_a_struct_above_the_limit_hides_no_other_variable(tmp_path):
    path = write(tmp_path, "v7", estimate=links(), log={"samples": np.zeros(2**16)})
    assert_array_equal(load(path, max_bytes=2**15).estimate, links())


def test_loops_in_hdf5_end(tmp_path):
    path = write(tmp_path, "hdf5", estimate=links())
    with h5py.File(path, "r+") as file:
        file["loop"] = file["again"] = file["/"]
    assert_array_equal(load(path).estimate, links())
    path = write(tmp_path, "v7.3", H=cell([[np.eye(2)]]))
    with h5py.File(path, "r+") as file:
        file["H"][0, 0] = file["H"].ref
    with pytest.raises(ValueError, match="nested more than"):
        load(path)


@pytest.mark.parametrize("name", ["~channels.npz", "~no_such_user/channels.npz"])
def test_a_stray_tilde_is_part_of_the_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for read in (load, jo.load_beams):
        with pytest.raises(FileNotFoundError, match="No such file"):
            read(name)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    jo.save_design(name, design())
    assert (tmp_path / name).is_file()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("link", "never followed"),
        ("external", "other files"),
        ("virtual", "other files"),
        ("odd type", "stored as"),
        ("unwritten", "never written"),
        ("missing chunk", "never written"),
        ("swollen chunk", "not of the size"),
    ],
)
def test_v73_data_must_lie_whole_in_the_file(tmp_path, fault, message):
    neighbour = str(write(tmp_path, "v7.3", H=np.ones((2, 2))))
    path = write(tmp_path, "v7.3", unrelated=1.0)
    with h5py.File(path, "r+") as file:
        if fault == "link":
            file["H"] = h5py.ExternalLink(neighbour, "H")
        elif fault == "virtual":
            layout = h5py.VirtualLayout((2, 2), float)
            layout[:] = h5py.VirtualSource(neighbour, "H", (2, 2))
            file.create_virtual_dataset("H", layout)
        elif fault == "external":
            file.create_dataset("H", (2, 2), float, external=[(neighbour, 0, 32)])
        elif fault == "odd type":
            file["H"] = np.ones((2, 2), [("real", "f8"), ("imag", "f4")])
        elif fault == "unwritten":
            file.create_dataset("H", (2, 2), float)
        else:
            file.create_dataset("H", (2, 2), float, chunks=(1, 2), compression="gzip")[0] = 1
        if fault == "swollen chunk":
            file["H"].id.write_direct_chunk((1, 0), zlib.compress(bytes(2**23)))
        if fault != "link":
            file["H"].attrs["MATLAB_class"] = np.bytes_("double")
    assert_refused_in_little_memory(path, message, variable="H", axes=MATLAB_AXES)
