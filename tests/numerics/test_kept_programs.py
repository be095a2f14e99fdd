"""Programs kept on disk: read back whole, and never in place of another."""

import dataclasses
import os

import jax
import numpy as np
import optax
import pytest
from problems import complex_normal

import jaxoutage as jo
from jaxoutage._design.algorithms import ALGORITHMS
from jaxoutage._design.baselines import max_sinr, precoders
from jaxoutage._design.objectives import OBJECTIVES
from jaxoutage._design.objectives.total_power import LeastPower
from jaxoutage._design.problem import Settings
from jaxoutage._model.layout import Layout
from jaxoutage._numerics import dispatch, lowering
from jaxoutage._numerics.schedule import Schedule
from jaxoutage._runtime import cache, identity
from jaxoutage.quadform._core import Method

CHANNEL = jo.Channel.downlink(complex_normal(np.random.default_rng(0), 5, 2, 3), 0.1, 0.02)
JOINT, SETTINGS = ALGORITHMS["joint"], Settings(OBJECTIVES["sum"], 30)


def name_of(static=(JOINT, SETTINGS), arguments=CHANNEL):
    return identity.of_program(static, lowering.describe(arguments))


@pytest.fixture(autouse=True)
def unpatched(monkeypatch):
    """The tests' own schedule counts as a user's code."""
    monkeypatch.setattr(dispatch, "Schedule", Schedule)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_lowered_folder", tmp_path / "lowered")
    return tmp_path / "lowered"


@pytest.fixture
def anew(monkeypatch):
    """A design, as a new process makes it, and whether that had to export its program."""
    programs, exports = dispatch._program, []
    export = jax.export.export
    monkeypatch.setattr(jax.export, "export", lambda *a, **k: exports.append(1) or export(*a, **k))
    monkeypatch.setattr(dispatch, "_program", programs.__wrapped__)

    def design():
        exports.clear()
        return jo.design_beams(CHANNEL, 0.1, algorithm="svd"), bool(exports)

    return design


def test_a_kept_program_gives_the_same_design_and_a_damaged_one_is_replaced(anew, request):
    plain, _ = anew()
    folder = request.getfixturevalue("folder")
    (first, made), (second, made_again) = anew(), anew()
    assert made and not made_again
    assert jax.tree.structure(second) == jax.tree.structure(plain) and second.serving == (0, 0)
    jax.tree.map(np.testing.assert_array_equal, second, first)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), second, plain)

    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for damaged in (whole[:-9], whole[:999] + bytes(8) + whole[1007:]):
        entry.write_bytes(damaged)
        assert lowering._read(entry) is None
    design, made = anew()
    assert made and lowering._read(entry) is not None
    np.testing.assert_array_equal(design.rates, first.rates)


def test_a_folder_that_cannot_be_written_costs_only_time(anew, folder):
    folder.write_text("in the way")
    assert np.isfinite(anew()[0].sum_rate).all() and folder.read_text() == "in the way"


def test_all_that_a_trace_can_see_changes_the_name():
    layout = Layout.of(CHANNEL, (1, 1))
    statics = [
        *((algorithm, SETTINGS) for algorithm in ALGORITHMS.values()),
        (JOINT, SETTINGS._replace(objective=OBJECTIVES["max_min"])),
        (JOINT, SETTINGS._replace(objective=LeastPower())),
        (JOINT, SETTINGS._replace(objective=LeastPower(directions_given=True))),
        (JOINT, SETTINGS._replace(method=Method(terms=41))),
        (JOINT, SETTINGS, layout),
        (JOINT, SETTINGS, dataclasses.replace(layout, signal="estimated")),
    ]
    arguments = [
        CHANNEL[:4],
        dataclasses.replace(CHANNEL, signal="estimated"),
        dataclasses.replace(CHANNEL, tx_corr=np.eye(3)),
        *(np.zeros(2, dtype) for dtype in (np.float32, np.float64)),
    ]
    names = [*map(name_of, statics), *(name_of(arguments=each) for each in arguments)]
    for setting in (jax.enable_x64(False), jax.threefry_partitionable(False)):
        with setting:
            names.append(name_of())
    assert None not in names and len(set(names)) == len(names)
    assert name_of(arguments=dataclasses.replace(CHANNEL, noise_var=7.0)) == names[0]


def test_a_users_code_is_never_kept(monkeypatch):
    class Mine(LeastPower):
        pass

    assert name_of((JOINT, SETTINGS._replace(optimizer=optax.adam(0.1)))) is None
    assert name_of((JOINT, SETTINGS._replace(objective=Mine()))) is None
    assert name_of((JOINT._replace(search=name_of), SETTINGS)) is None
    with monkeypatch.context() as patch:
        patch.setattr(precoders, "svd", lambda channel: None)
        assert name_of() is None
    monkeypatch.setattr(type(OBJECTIVES["sum"]), "score", lambda *_: None)
    assert name_of() is None


def test_a_patched_constant_changes_the_name(monkeypatch):
    before = name_of()
    monkeypatch.setattr(max_sinr, "ITERATIONS", 99)
    assert name_of() not in (before, None)


def test_an_edit_changes_the_name_and_nothing_is_kept_until_it_is_imported(tmp_path, monkeypatch):
    source = tmp_path / "module.py"
    monkeypatch.setattr(identity, "_FOLDER", tmp_path)

    def imported():
        monkeypatch.setattr(identity, "_AS_IMPORTED", identity._source_files())
        return name_of()

    source.write_text("x = 1")
    os.utime(source, (0, 0))
    before = imported()
    source.write_text("x = 2")
    assert name_of() is None
    assert len({before, imported(), None}) == 3
