import errno
import os
import stat

import pytest
from file_samples import design

import jaxoutage as jo
from jaxoutage._files.atomic import check_output, replacing
from jaxoutage._files.extras import import_extra


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "rates.png"
    path.write_text("old")
    return path


def test_the_old_file_stays_until_the_new_one_is_complete(old):
    with replacing(old) as scratch:
        scratch.write_text("new")
        assert (scratch.parent, scratch.suffix) == (old.parent, ".png")
        assert old.read_text() == "old"
    assert old.read_text() == "new"
    assert list(old.parent.iterdir()) == [old]


def test_an_interruption_leaves_only_the_old_file(old):
    with pytest.raises(KeyboardInterrupt), replacing(old) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_disk_that_fills_on_flushing_is_reported_by_the_users_path(old, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"rates\.png: No space"), replacing(old) as scratch:
        scratch.write_text("new")
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_permissions_are_the_old_files_or_else_the_usual_ones(old):
    new = old.with_name("new.png")
    usual = old.stat().st_mode
    old.chmod(0o600)
    for path in (old, new):
        with replacing(path) as scratch:
            scratch.write_text("new")
    assert stat.S_IMODE(old.stat().st_mode) == 0o600
    assert new.stat().st_mode == usual


def test_a_symbolic_link_is_written_through(old):
    link = old.with_name("latest.png")
    link.symlink_to(old)
    with replacing(link) as scratch:
        scratch.write_text("new")
    assert link.is_symlink()
    assert old.read_text() == "new"


@pytest.mark.parametrize(
    ("name", "message"),
    [("beams.csv", r"\.npz or \.mat"), ("absent/beams.npz", "no folder"), (".", "is a folder")],
)
def test_unusable_output_paths_are_refused(tmp_path, name, message):
    with pytest.raises((ValueError, OSError), match=message):
        check_output(tmp_path / name, (".npz", ".mat"))


def test_a_missing_optional_module_names_the_extra():
    assert import_extra("os.path", "Plotting") is os.path
    with pytest.raises(ImportError, match=r"^Plotting needs not_installed.*jaxoutage\[full\]'$"):
        import_extra("not_installed.pyplot", "Plotting")


def test_a_tilde_is_the_home_folder_or_else_part_of_the_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"~channels\.npz: No such file"):
        jo.load_channel("~channels.npz")
    for name in ("~beams.npz", "~/beams.npz"):
        jo.save_design(name, design())
        assert jo.load_beams(name).batch_shape == (5,)
    assert {path.name for path in tmp_path.iterdir()} == {"~beams.npz", "beams.npz"}
