"""A study's file: nothing in it is lost, nothing is stale, and only what is new is computed."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import small_sweep
import xarray
from small_study import GRID, METHODS, draw, first_antenna, matched, numbers, score, small, work

import jaxoutage as jo
from jaxoutage._sweep.storing.journal import Journal

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STUDY_SAMPLE = small_sweep.SAMPLE.with_name("study_v3.nc")
CHECK = {"matched": 4 * 4, "first": 2 * 4}  # four draws of each call that is stored


@pytest.fixture
def out(tmp_path):
    return tmp_path / "study.nc"


@pytest.fixture(params=["unfinished", "finished"])
def stored(request, out):
    small(out=out) if request.param == "finished" else interrupt(12, out=out)
    work()
    return out


def interrupt(after, **changes):
    small_sweep.interrupt(after=after, run=small, **changes)


def assert_gives_a_fresh_studys_numbers(out, is_tidy=True, **changes):
    """Returns the work that it took."""
    work()
    found, spent = small(out=out, **changes), work()
    xarray.testing.assert_equal(numbers(found), numbers(small(**changes | {"redo": ()})))
    assert (list(out.parent.iterdir()) == [out]) == is_tidy
    return spent


def louder(data, *, target):
    return matched(data, target=1.001 * target)


def test_a_second_call_only_checks_the_file(out):
    first, before = small(out=out), out.read_bytes()
    assert assert_gives_a_fresh_studys_numbers(out) == CHECK and out.read_bytes() == before
    xarray.testing.assert_identical(jo.load_sweep(out), first)


@pytest.mark.parametrize("after", [1, 7, 8, 15, 23])
def test_resuming_changes_no_bit(out, after, saved):
    interrupt(after, out=out)
    assert_gives_a_fresh_studys_numbers(out)
    assert len(saved) == len(set(saved)) == 24


@pytest.mark.parametrize(
    ("changes", "new"),
    [
        ({"draws": 30}, {"matched": 4 * 10, "first": 2 * 10}),
        ({"grid": {"target": [2, 1.5, 1], "antennas": [3, 2]}}, {"matched": 2 * 20, "first": 0}),
        ({"grid": GRID | {"antennas": [2, 3, 4]}}, {"matched": 2 * 20, "first": 20}),
        ({"methods": {"again": matched} | METHODS}, {"matched": 4 * 20, "first": 0}),
    ],
)
def test_a_finished_study_grows_by_only_what_is_new(out, changes, new):
    before = small(out=out)
    spent = assert_gives_a_fresh_studys_numbers(out, **changes)
    assert spent == {name: CHECK[name] + new[name] for name in new}
    after = jo.load_sweep(out).run_seconds.sel(before.run_seconds.coords)
    assert (after > 0.999 * before.run_seconds).all()


def test_an_interrupted_extension_keeps_the_file_and_resumes(out):
    first = small(out=out)
    interrupt(3, out=out, draws=28)
    xarray.testing.assert_identical(jo.load_sweep(out), first)
    assert assert_gives_a_fresh_studys_numbers(out, is_tidy=False) == CHECK
    spent = assert_gives_a_fresh_studys_numbers(out, draws=28)
    assert sum(spent.values()) == sum(CHECK.values()) + (6 - 3) * 8


def test_a_kill_just_after_the_last_write_leaves_nothing_to_do(out, monkeypatch):
    close = Journal.close
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "close", lambda self, discard: close(self, False))
        small(out=out)
    assert assert_gives_a_fresh_studys_numbers(out) == CHECK


def test_a_part_of_a_finished_study_is_read_and_none_is_ever_dropped(out):
    small(out=out)
    before, part = out.read_bytes(), {"target": 2.0, "antennas": [3, 2]}
    assert_gives_a_fresh_studys_numbers(out, methods={"matched": matched}, grid=part, draws=7)
    for changes in (
        {"grid": part, "draws": 30},
        {"grid": GRID | {"target": [1, 2, 3]}, "draws": 7},
    ):
        with pytest.raises(ValueError, match="would lose"):
            small(out=out, **changes)
    assert out.read_bytes() == before


def test_a_method_that_raises_can_be_left_out_and_mended_later(out):
    def fragile(data):
        return first_antenna(data) if len(data["h"]) == 4 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        small(METHODS | {"first": fragile}, out=out)
    assert_gives_a_fresh_studys_numbers(out, is_tidy=False, methods={"matched": matched})
    assert assert_gives_a_fresh_studys_numbers(out) == CHECK | {"first": 2 * 20}


@pytest.mark.parametrize(
    ("changes", "redo"),
    [
        ({"methods": METHODS | {"matched": louder}}, "matched"),
        ({"data": lambda key, antennas: {"h": 2 * draw(key, antennas=antennas)["h"]}}, [*METHODS]),
        ({"score": lambda d, r: score(d, r) | {"power": abs(r["w"][:, 0])}}, [*METHODS]),
        ({"score": lambda d, r: score(d, r) | {"more": r["w"][:, :2]}}, [*METHODS]),
        ({"score": lambda d, r: {"power": abs(r["w"][:, :2])}}, [*METHODS]),
    ],
)
def test_a_changed_function_is_refused_until_it_is_redone(stored, changes, redo):
    before = {path: path.read_bytes() for path in stored.parent.iterdir()}
    with pytest.raises(ValueError, match="other results on the same draws") as refusal:
        small(out=stored, **changes)
    assert f"redo={redo!r}" in str(refusal.value)
    assert {path: path.read_bytes() for path in stored.parent.iterdir()} == before
    assert_gives_a_fresh_studys_numbers(stored, redo=redo, **changes)


def test_a_change_at_one_point_of_a_large_grid_is_seen(out):
    def run(odd):
        method = {"a": lambda d, m, n: d + ((m, n) == odd)}
        jo.study(method, np.ones(5), grid={"m": range(5), "n": range(5)}, out=out, progress=False)

    run(None)
    for odd in [(0, 0), (2, 3), (4, 1)]:
        with pytest.raises(ValueError, match="redo='a'"):
            run(odd)


def test_an_interrupted_redo_does_not_bring_back_the_old_results(out):
    small(out=out)
    interrupt(6, out=out, methods=METHODS | {"matched": louder}, redo="matched")
    spent = assert_gives_a_fresh_studys_numbers(out, methods=METHODS | {"matched": louder})
    assert spent["first"] == CHECK["first"]


def test_a_result_that_never_repeats_hides_no_change_in_the_others(out):
    def clocked(gain):
        return {"a": lambda d: {"x": gain * d, "noise": np.random.default_rng().random(len(d))}}

    run = {"data": np.arange(9.0), "out": out, "progress": False}
    jo.study(clocked(1), **run)
    with pytest.warns(RuntimeWarning, match="cannot check that its stored noise came"):
        jo.study(clocked(1), **run)
    with pytest.raises(ValueError, match="redo='a'"):
        jo.study(clocked(2), **run)


def test_given_data_may_grow_but_not_change(out):
    def run(data, **more):
        return jo.study({"a": lambda d: 2 * d}, data, out=out, progress=False, **more).value[0]

    rows = np.arange(20.0)
    run(rows[:10])
    np.testing.assert_array_equal(run(rows), 2 * rows)
    with pytest.raises(ValueError, match=r"data was sha256.*redo=\['a'\]"):
        run(np.where(rows == 17, 0, rows))
    np.testing.assert_array_equal(run(-rows, redo="a"), -2 * rows)


def test_another_seed_or_other_settings_are_refused(stored):
    with pytest.raises(ValueError, match="seed was 3 and is now 4"):
        small(out=stored, seed=4)
    with pytest.raises(ValueError, match="the list of settings was"):
        small(out=stored, score=lambda d, r, n: score(d, r), grid=GRID | {"n": 1})
    with pytest.raises(ValueError, match=r"study, not a sweep|other settings"):
        small_sweep.small(out=stored)
    assert_gives_a_fresh_studys_numbers(stored)


def test_settings_and_labels_stay_what_they_were(out):
    grid = {"mode": ["1e3", "nan", "", "a/b $"], "on": [True, False], "bits": [1, np.inf]}
    methods = {"=1+1": lambda d, mode, on, bits: d * len(mode) * on + bits}
    results = [
        jo.study(methods, np.ones(5), grid=grid, out=x, progress=False) for x in (None, out, out)
    ]
    xarray.testing.assert_equal(*map(numbers, results[::2]))
    assert {name: results[2][name].values.tolist() for name in grid} == grid


def test_a_version_3_file_opens_and_grows(out):
    assert jo.load_sweep(STUDY_SAMPLE).format_version == 3
    shutil.copy(STUDY_SAMPLE, out)
    shutil.copy(f"{STUDY_SAMPLE}.partial", f"{out}.partial")  # 3 of the 8 chunks that 28 draws add
    work()
    found = small(out=out, draws=28)
    assert sum(work().values()) == sum(CHECK.values()) + (6 - 3) * 8
    xarray.testing.assert_allclose(numbers(found), numbers(small(draws=28)))


KILLED = """
import os, signal, sys, jax, small_study
jax.config.update("jax_enable_x64", True)
def score(data, result):
    if sum(call[-1] for calls in small_study.CALLS.values() for call in calls) > 0.75 * 6 * 200:
        os.kill(os.getpid(), signal.SIGKILL)
    return small_study.score(data, result)
small_study.small(out=sys.argv[1], score=score, draws=200, chunk=None)
"""
HOST = """
import sys, jax, small_study
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
small_study.small(out=sys.argv[1])
small_study.small(out=sys.argv[1], draws=21)
print(small_study.work()["first"])
"""


def start(script, *arguments):
    folders = (Path(__file__).parents[1], Path(jo.__file__).parents[1])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_study_resumes_for_little_more_than_what_is_left(out):
    with start(KILLED, out) as process:
        assert process.wait(120) == -signal.SIGKILL
    work()
    found = small(out=out, draws=200, chunk=None)
    assert sum(work().values()) < 0.35 * 6 * 200
    xarray.testing.assert_allclose(numbers(found), numbers(small(draws=200)), rtol=1e-13)


@pytest.mark.slow
def test_two_hosts_share_the_draws(out):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with start(HOST, out, address, 0) as lead, start(HOST, out, address, 1) as other:
        try:
            spent = [int(host.communicate(timeout=200)[0].split()[-1]) for host in (lead, other)]
        finally:
            lead.kill(), other.kill()
    assert max(spent) < 2 * 21
    xarray.testing.assert_allclose(numbers(jo.load_sweep(out)), numbers(small(draws=21)))
