"""Before a sweep uses stored results, it recomputes a few to see that nothing has changed."""

import argparse
import contextlib
import enum
import json
import shutil
import sqlite3
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from own_methods import strongest, weakest
from small_sweep import SAMPLE, interrupt, small, unbroken

import jaxoutage as jo
from jaxoutage._sweep.storing.results import library_versions

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GRID = {"snr_db": [0, 20], "k_factor": 10}
REFUSAL = "another version of the algorithm 'mine'.*redo"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results.nc"


@pytest.fixture(params=["unfinished", "finished"])
def store(request, out):
    """Leave a function's results in `out`, and give the call that goes on from there."""

    def store(function, **changes):
        sweep = GRID | {"algorithms": {"mine": function}, "out": out} | changes
        small(**sweep) if request.param == "finished" else interrupt(after=3, **sweep)
        return lambda **more: small(**sweep | more)

    return store


def at_gain(channel, gain):
    beams = strongest(channel, None)
    return jo.Beams(gain * np.asarray(beams.tx), beams.rx)


def readers(folder):
    """Ways for a function to depend on a value, each with a way to change that value."""
    args, table, file = argparse.Namespace(load=0.5), {"load": 0.5}, folder / "load.txt"
    file.write_text("0.5")

    class Pair(NamedTuple):
        def load(self):
            return args.load

    class Mode(enum.Enum):
        ONLY = 1

        def load(self):
            return args.load

    pair, mode, generator = Pair(), Mode.ONLY, np.random.default_rng(0).bit_generator
    return {
        "namespace": (lambda: args.load, lambda: setattr(args, "load", 0.501)),
        "named tuple": (lambda: pair.load(), lambda: setattr(args, "load", 0.6)),
        "enum": (lambda: mode.load(), lambda: setattr(args, "load", 0.6)),
        "dict": (lambda: table["load"], lambda: table.update(load=0.6)),
        "file": (lambda: float(file.read_text()), lambda: file.write_text("0.6")),
        "library": (lambda: generator.state["state"]["state"] / 2**128, generator.random_raw),
    }


@pytest.mark.parametrize("way", ["namespace", "named tuple", "enum", "dict", "file", "library"])
def test_a_change_to_anything_that_the_function_reads_is_refused(way, store, tmp_path):
    read, change = readers(tmp_path)[way]
    go_on = store(lambda channel, eps: at_gain(channel, read()))
    change()
    with pytest.raises(ValueError, match=REFUSAL):
        go_on()


def test_a_compiled_function_is_traced_again(store):
    args = argparse.Namespace(load=0.5)

    def traced(channel, eps):
        rx = channel.estimate[:, :, 0, :, :1]
        return jo.Beams(args.load * rx / jnp.linalg.norm(rx, axis=-2, keepdims=True), rx)

    go_on = store(traced)
    args.load = 0.6
    with pytest.raises(ValueError, match=REFUSAL):
        go_on()


@pytest.mark.parametrize("changed", [0.12, pytest.param(0.01, marks=pytest.mark.slow)])
def test_a_change_at_one_value_of_a_large_grid_is_seen(changed, out):
    grid = {"eps": np.arange(1, 13) / 100, "snr_db": [0, 10], "k_factor": 10, "draws": 8}
    small(algorithms={"mine": strongest}, **grid, out=out)

    def other(channel, eps):
        return (weakest if np.isclose(np.asarray(eps), changed).all() else strongest)(channel, eps)

    with pytest.raises(ValueError, match=REFUSAL):
        small(algorithms={"mine": other}, **grid, out=out)


def test_other_code_with_the_same_results_costs_only_a_few_draws(out):
    seen = []

    def logging(channel, eps):
        seen.append(len(np.asarray(channel.estimate)))
        return at_gain(channel, 1 - 1e-12)

    first = small(algorithms={"mine": strongest}, out=out, **GRID)
    xarray.testing.assert_identical(small(algorithms={"mine": logging}, out=out, **GRID), first)
    assert seen == [4, 4]


def test_redo_discards_one_algorithms_chunks_and_a_refusal_discards_none(out, saved):
    sweep = {"snr_db": 20, "k_factor": 10, "out": out}
    interrupt(after=5, algorithms={"svd": "svd", "mine": weakest}, **sweep)
    mended = {"svd": "svd", "mine": strongest}
    before = out.with_name("results.nc.partial").read_bytes()
    with pytest.raises(ValueError, match=r"another version of the algorithm 'mine'.*redo='mine'"):
        small(algorithms=mended, **sweep)
    assert out.with_name("results.nc.partial").read_bytes() == before
    rates = small(algorithms=mended, redo="mine", **sweep).sum_rate
    assert saved[5:] == [(1, 0), (1, 8), (1, 16)]
    np.testing.assert_allclose(*rates, rtol=1e-9)

    small(algorithms=mended, **sweep)
    with pytest.raises(ValueError, match="labelled was"):
        small(algorithms=mended | {"mine": "max_sinr"}, **sweep)
    with pytest.raises(ValueError, match="nothing in it can be redone"):
        small(algorithms=mended, redo="mine", **sweep)
    assert len(saved) == 8


def test_a_function_that_does_not_repeat_itself_goes_on_with_a_warning(store):
    generator = np.random.default_rng(0)
    go_on = store(lambda channel, eps: at_gain(channel, generator.uniform()))
    with pytest.warns(RuntimeWarning, match="'mine' does not repeat its own answer") as caught:
        assert (go_on().sum_rate > 0).all()
    assert len(caught) == 1


def by_the_size_of_the_call(load):
    return lambda channel, eps: at_gain(channel, load / len(channel))


def test_a_function_whose_draws_depend_on_each_other_is_checked_on_a_whole_chunk(store):
    go_on = store(by_the_size_of_the_call(1))
    with pytest.raises(ValueError, match=REFUSAL):
        go_on(algorithms={"mine": by_the_size_of_the_call(0.9)})
    go_on()


@pytest.mark.slow
def test_such_a_function_resumes_with_a_warning_in_chunks_of_another_size(out):
    sweep = GRID | {"algorithms": {"mine": by_the_size_of_the_call(1)}, "out": out}
    interrupt(after=3, **sweep, chunk=2)
    with pytest.warns(RuntimeWarning, match="cannot check"):
        small(**sweep)


def test_a_function_that_takes_only_all_draws_at_once_is_checked(out):
    def run(level):
        ready = jo.Beams(*np.full((2, 8, 2, 2, 1), level))
        return small(algorithms={"mine": lambda channel, eps: ready}, draws=8, out=out, **GRID)

    xarray.testing.assert_identical(run(0.5), run(0.5))
    with pytest.raises(ValueError, match=REFUSAL):
        run(0.4)


def unfinished_run_of_a_release(version, out):
    """Its first five chunks, as if it had had the libraries that are installed here."""
    journal = shutil.copy(SAMPLE.with_name(f"sweep_v{version}.nc.partial"), f"{out}.partial")
    with contextlib.closing(sqlite3.connect(journal)) as database, database:
        (text,) = database.execute("SELECT value FROM notes WHERE name = 'settings'").fetchone()
        release = {"jaxoutage_version": json.loads(text)["jaxoutage_version"]}
        settings = json.dumps(json.loads(text) | library_versions() | release)
        database.execute("REPLACE INTO notes VALUES ('settings', ?)", (settings,))


@pytest.mark.parametrize(
    ("version", "algorithms", "rows"),
    [(1, ["max_sinr", "svd"], [0, 1]), (2, {"mine": strongest, "svd": "svd"}, [1, 1])],
)
def test_a_run_of_each_release_resumes(version, algorithms, rows, out, saved, monkeypatch):
    expected = unbroken().sum_rate.sel(snr_db=[0, 20], k_factor=[10])[rows]
    monkeypatch.setattr(jo, "__version__", "99")
    unfinished_run_of_a_release(version, out)
    results = small(algorithms=algorithms, out=out, **GRID)
    np.testing.assert_allclose(results.sum_rate, expected, rtol=1e-9)
    assert len(saved) == 12 - 5
    assert (results.begun_by_version, results.jaxoutage_version) == (f"0.{version}.0", "99")


def test_an_unfinished_run_of_a_release_refuses_a_changed_function(out):
    unfinished_run_of_a_release(2, out)
    with pytest.raises(ValueError, match=REFUSAL):
        small(algorithms={"mine": weakest, "svd": "svd"}, out=out, **GRID)


def test_a_design_that_an_upgrade_has_changed_goes_on_with_a_warning(out, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(jo, "__version__", "0.0.1")
        interrupt(out, 3, algorithms={"svd": weakest}, **GRID)
    with contextlib.closing(sqlite3.connect(f"{out}.partial")) as database, database:
        # Those results now pass for the earlier release's built-in "svd".
        database.execute("UPDATE notes SET value = json_remove(value, '$.labelled')")
    with pytest.warns(RuntimeWarning, match=r"'svd', from jaxoutage 0\.0\.1.*redo='svd'"):
        assert small(algorithms="svd", out=out, **GRID).begun_by_version == "0.0.1"
