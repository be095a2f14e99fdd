"""A sweep's file: resuming it, guarding it and reading it."""

import contextlib
import errno
import io
import pickle
import shutil
import sqlite3
import types

import h5py
import numpy as np
import pytest
import xarray
from small_sweep import SAMPLE, channel_at, interrupt, small, unbroken

import jaxoutage as jo
from jaxoutage._model import repeated
from jaxoutage._sweep.channels import sources
from jaxoutage._sweep.storing import netcdf, output, reading
from jaxoutage._sweep.storing.journal import Journal

CHUNKS = 3 * 12


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results.nc"


@contextlib.contextmanager
def disk_full_at(size):
    """Writes beyond `size` bytes of any file really fail."""
    resource = pytest.importorskip("resource")
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)


def assert_finishes(out):
    xarray.testing.assert_identical(small(out=out), unbroken())
    assert list(out.parent.iterdir()) == [out]


def test_the_file_is_plain_netcdf_and_a_second_call_only_reads_it(out, saved):
    assert_finishes(out)
    assert_finishes(out)
    assert len(saved) == CHUNKS
    xarray.testing.assert_identical(xarray.load_dataset(out, engine="h5netcdf"), unbroken())


@pytest.mark.parametrize("after", [0, 1, 17, CHUNKS - 1])
def test_resuming_repeats_no_chunk_and_changes_no_bit(out, saved, after):
    interrupt(out, after)
    assert not out.exists()
    assert_finishes(out)
    assert len(saved) == len(set(saved)) == CHUNKS


def test_a_damaged_chunk_is_computed_again(out):
    interrupt(out, 30)
    with contextlib.closing(sqlite3.connect(f"{out}.partial")) as database, database:
        database.execute("UPDATE chunks SET arrays = zeroblob(99) WHERE task = 2 AND start = 8")
    assert_finishes(out)


def test_a_disk_that_fills_midway_loses_no_chunk(out, saved):
    unbroken()
    with pytest.raises(OSError, match="Every finished chunk is kept"), disk_full_at(60_000):
        small(out=out)
    assert 0 < len(saved) < CHUNKS
    assert_finishes(out)
    assert len(saved) == CHUNKS


@pytest.mark.parametrize("size", [100, 5000, 30_000, 70_000])
def test_a_disk_that_fills_during_the_last_write_loses_no_chunk(out, saved, monkeypatch, size):
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Every chunk is kept"):
        patch.setattr(output, "write_netcdf", disk_full_at(size)(output.write_netcdf))
        small(out=out)
    assert not out.exists()
    assert_finishes(out)
    assert len(saved) == CHUNKS


def test_what_a_full_disk_did_not_store_is_read_back_as_zeros(out):
    """HDF5 would take anything else for addresses in the file, and crash."""
    buffer = bytearray(b"stale")
    with netcdf._DeferringFile(out, "w+") as file, disk_full_at(2):
        file.write(b"fresh")
        file.seek(0)
        file.readinto(buffer)
    assert buffer == b"fr\0\0\0"


def test_what_a_kill_during_the_last_write_left_is_removed(out):
    interrupt(out, 1)
    journal = Journal(out.with_name("results.nc.partial"))
    journal.write_note("scratch", ".partial-0123.nc")
    journal.close(discard=False)
    out.with_name(".partial-0123.nc").write_bytes(b"half a file")
    assert_finishes(out)


def test_a_kill_just_after_the_last_write_leaves_nothing_to_do(out, saved, monkeypatch):
    close = Journal.close
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "close", lambda self, discard: close(self, False))
        small(out=out)
    assert len(list(out.parent.iterdir())) == 2
    assert_finishes(out)
    assert len(saved) == CHUNKS


def test_a_disk_that_is_too_small_is_refused_at_once(out, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=50_000))
    with pytest.raises(OSError, match=r"results take 36.9 kB.*there is 50 kB") as refusal:
        small(out=out)
    assert refusal.value.errno == errno.ENOSPC
    assert not list(out.parent.iterdir())


@pytest.mark.parametrize("is_finished", [False, True])
def test_other_settings_are_refused_and_nothing_is_lost(out, saved, is_finished):
    small(out=out) if is_finished else interrupt(out, 5)
    for name, value in {"seed": 8, "draws": 21, "eps": 0.2, "terms": 50}.items():
        with pytest.raises(ValueError, match=f"other settings: {name} was"):
            small(out=out, **{name: value})
    assert_finishes(out)
    assert len(saved) == CHUNKS


def test_other_channels_and_other_libraries_cannot_resume(out, monkeypatch):
    interrupt(out, 5, channel=channel_at(0, 1))
    with pytest.raises(ValueError, match="channel was sha256"):
        small(channel_at(0, 1)[::-1], out=out)
    monkeypatch.setattr(np, "__version__", "99")
    with pytest.raises(ValueError, match="numpy_version was"):
        small(channel_at(0, 1), out=out)


@pytest.mark.parametrize("name", ["results.nc", "results.nc.partial"])
def test_a_foreign_file_is_never_overwritten(out, name):
    thesis = out.with_name(name)
    thesis.write_text("Chapter 1. " * 100)
    with pytest.raises(ValueError, match="not a sweep's"):
        small(out=out)
    assert thesis.read_text() == "Chapter 1. " * 100


def test_a_bad_output_is_refused(out):
    with pytest.raises(ValueError, match=r"end its name in \.nc"):
        small(out=out.with_suffix(".csv"))
    with pytest.raises(OSError, match="there is no folder"):
        small(out=out.parent / "missing" / "results.nc")


def test_a_finished_version_1_file_is_recognised_even_while_it_is_locked(out, saved):
    fcntl = pytest.importorskip("fcntl")
    shutil.copy(SAMPLE, out)
    with out.open("r+b") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        results = small(out=out)
    assert results.signal == "estimated" and not saved
    assert out.read_bytes() == SAMPLE.read_bytes()
    with pytest.raises(ValueError, match="signal was estimated and is now true"):
        small(out=out, signal="true")


@pytest.mark.slow
def test_a_file_of_copied_correlations_is_recognised_once_they_are_shared(out, monkeypatch, saved):
    def sweep(correlation):
        channel = channel_at(10, 50, correlation=correlation)
        return small(channel, snr_db=None, k_factor=None, algorithms="svd", out=out)

    first = sweep(0.8)
    monkeypatch.setattr(repeated, "_MOST_COPIED_BYTES", 1)
    xarray.testing.assert_identical(sweep(0.8), first)
    with pytest.raises(ValueError, match="channel was sha256"):
        sweep(0.7)
    assert len(saved) == 3


def test_a_channel_has_the_digest_that_version_1_files_record():
    channel = jo.Channel(np.arange(32).reshape(2, 2, 2, 2, 2) * 1j, 0.5, 0.25, np.eye(2))
    digest = sources.checked_source(channel, 0, None, None, normalize=True).settings()["channel"]
    assert digest == "sha256:7ac38c3fdcc3d50ac348630f0dd68786a912a1da44a59a97596318c311358344"


@pytest.mark.parametrize("good_reads", [0, 1, 5, 10, 20, 40])
def test_a_failing_disk_is_not_called_damage(monkeypatch, good_reads):
    reads = iter(range(good_reads))

    class Failing(io.FileIO):
        def readinto(self, buffer):
            if next(reads, None) is None:
                raise OSError(errno.EIO, "Input/output error")
            return super().readinto(buffer)

    monkeypatch.setattr(reading.io, "FileIO", Failing)
    with pytest.raises(OSError, match=r"Input/output error\. The file may well be whole"):
        jo.load_sweep(SAMPLE)


def test_loading_an_unfinished_sweep_says_so(out):
    interrupt(out, 1)
    with pytest.raises(FileNotFoundError, match="unfinished"):
        jo.load_sweep(out)


def test_loading_refuses_a_newer_a_foreign_and_a_cut_file(out):
    shutil.copy(SAMPLE, out)
    with h5py.File(out, "a") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match=r"format version 3.*Upgrade"):
        jo.load_sweep(out)
    xarray.Dataset({"rate": ("draw", [1.0])}).to_netcdf(out, engine="h5netcdf")
    with pytest.raises(ValueError, match="not the result of a jaxoutage sweep"):
        jo.load_sweep(out)
    out.write_bytes(SAMPLE.read_bytes()[:20_000])
    with pytest.raises(ValueError, match="damaged"):
        jo.load_sweep(out)


@pytest.mark.parametrize("name", ["sum_rate", "k_factor"])
def test_a_flipped_bit_in_a_result_or_a_label_is_noticed(out, name):
    data = bytearray(SAMPLE.read_bytes())
    with h5py.File(SAMPLE) as file:
        data[file[name].id.get_chunk_info(0).byte_offset + 5] ^= 1
    out.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        jo.load_sweep(out)


def test_a_large_file_is_read_as_it_is_used(monkeypatch):
    whole = jo.load_sweep(SAMPLE)
    monkeypatch.setattr("jaxoutage._sweep.storing.reading._LARGEST_LOADED", 0)
    with jo.load_sweep(SAMPLE) as lazy:
        assert "values with dtype" in repr(lazy.rate)
        np.testing.assert_array_equal(lazy.rate[1, 2], whole.rate[1, 2])
        with pickle.loads(pickle.dumps(lazy)) as sent:  # as to another process
            np.testing.assert_array_equal(sent.sum_rate, whole.sum_rate)
