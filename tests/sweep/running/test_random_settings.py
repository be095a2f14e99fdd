"""Settings of JAX that change what a key gives must not mix two sets of draws in one file."""

import contextlib
import json
import sqlite3

import jax
import pytest
import small_study
import xarray
from small_sweep import interrupt, small

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CHANGES = {
    "jax_random_normal_mode": "high",
    "jax_legacy_random_uniform": False,
    "jax_random_seed_offset": 1,
}
ONE = {"algorithms": "svd", "snr_db": 0, "k_factor": 10}


@contextlib.contextmanager
def changed(name):
    if name not in jax.config.values:
        pytest.skip(f"this JAX has no {name}")
    old = jax.config.values[name]
    jax.config.update(name, CHANGES[name])
    try:
        yield
    finally:
        jax.config.update(name, old)


def forget_the_settings(out):
    """Make the journal like that of a release that did not record them."""
    with contextlib.closing(sqlite3.connect(f"{out}.partial")) as database, database:
        database.execute("DELETE FROM notes WHERE name IN ('random_settings', 'tasks', 'void')")
        removed = "json_remove(value, '$.jax_random_seed_offset')"
        database.execute(f"UPDATE notes SET value = {removed} WHERE name = 'settings'")


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_refused_by_its_name(name, tmp_path):
    interrupt(tmp_path / "a.nc", 1, **ONE)
    small(out=tmp_path / "b.nc", **ONE)
    small_study.small(out=tmp_path / "c.nc")
    with changed(name):
        for file in ("a.nc", "b.nc"):
            with pytest.raises(ValueError, match=f"{name} was .* now {CHANGES[name]}"):
                small(out=tmp_path / file, **ONE)
        with pytest.raises(ValueError, match=f"{name} was"):
            small_study.small(out=tmp_path / "c.nc")


def test_an_offset_is_recorded_and_reaches_programs_that_are_already_compiled():
    small_study.small()
    with changed("jax_random_seed_offset"):
        moved = small_study.small(seed=2)
    assert json.loads(moved.settings)["jax_random_seed_offset"] == 1
    xarray.testing.assert_equal(moved.power, small_study.small(seed=3).power)


def test_an_older_run_is_judged_by_its_results(tmp_path):
    usual, moved = tmp_path / "usual.nc", tmp_path / "moved.nc"
    interrupt(usual, 1, **ONE)
    forget_the_settings(usual)
    with changed("jax_random_seed_offset"):
        with pytest.raises(ValueError, match=r"other results.*jax_random_seed_offset"):
            small(out=usual, **ONE)
        interrupt(moved, 1, **ONE, seed=6)
        forget_the_settings(moved)
        resumed = small(out=moved, **ONE, seed=6)
    xarray.testing.assert_equal(resumed, small(out=usual, **ONE))
