"""What a study computes, how it calls the user's functions, and what it refuses."""

import collections
import dataclasses
import functools
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from small_study import CALLS, METHODS, channels, draw, matched, numbers, small, work

import jaxoutage as jo
from jaxoutage._sweep.running.cluster import Cluster

ROWS = np.arange(10.0)


def plain(methods, data=ROWS, **more):
    return jo.study(methods, data, progress=False, **more)


def test_results_are_the_closed_forms_on_the_seeded_draws():
    results = small()
    assert results.power.dims == ("algorithm", "antennas", "target", "draw")
    assert results.is_loud.dtype == bool and results.run_seconds.dims == results.power.dims[:-1]
    for antennas in (2, 3):
        power, h = results.power.sel(antennas=antennas, target=2), channels(antennas)
        np.testing.assert_allclose(power[0], 2 / (abs(h) ** 2).sum(1))
        np.testing.assert_allclose(power[1], abs(h[:, 0]) ** -2)
    assert (jo.paired_difference(results.power.sel(target=1), "first").high < 0).any()


def test_no_function_runs_again_for_a_setting_that_it_does_not_name():
    scored = []

    def judge(data, result, *, margin):
        scored.append(len(result["w"]))
        return {"level": margin * abs(result["w"][:, 0])}

    work()
    results = small(score=judge, grid={"margin": [1, 2, 3], "antennas": [2, 3], "target": [1, 2]})
    assert work() == {"matched": 4 * 20, "first": 2 * 20} and sum(scored) == (4 + 2) * 3 * 20
    np.testing.assert_allclose(results.level.sel(margin=3), 3 * results.level.sel(margin=1))


@pytest.mark.parametrize("changes", [{"chunk": 1}, {"chunk": None}, {"draws": 33}])
def test_chunks_and_more_draws_change_no_draw(changes):
    xarray.testing.assert_allclose(numbers(small(**changes)).isel(draw=range(20)), numbers(small()))


def test_devices_share_a_chunk_and_change_no_draw(monkeypatch):
    expected, start = numbers(small()), Cluster.__init__

    def three_callers(self, devices):
        start(self, devices)
        self.callers *= 3

    monkeypatch.setattr(Cluster, "__init__", three_callers)
    work()
    xarray.testing.assert_allclose(numbers(small()), expected)
    assert max(call[-1] for call in CALLS["matched"]) == 3


def test_settings_arrive_as_they_were_given():
    seen = []

    def method(data, **settings):
        seen.append(settings)
        return data

    grid = {"n": np.array([1, 2]), "mode": ["1e3", "ß $"], "on": [True, False], "eps": 0.1}
    results = plain(functools.partial(method, n=9), lambda key, n: n, grid=grid, draws=3)
    assert repr(seen[0]) == "{'n': 9, 'mode': '1e3', 'on': True, 'eps': 0.1}"
    assert results.value.sel(algorithm="method", mode="ß $", n=2).values.tolist() == [[[2] * 3]] * 2


def test_a_numpy_draw_is_called_for_each_key():
    def numpy_draw(key):
        return np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=2)

    def careful(key):
        try:
            return numpy_draw(key)
        except Exception:
            return np.zeros(2)

    expected = [numpy_draw(jax.random.fold_in(jax.random.key(0), i)) for i in range(6)]
    for function in (numpy_draw, careful):
        np.testing.assert_array_equal(plain(lambda d: d, function, draws=6).value[0], expected)


def test_keys_repeat_and_differ_between_draws_methods_and_scores():
    def noise(key, keys):
        return jax.random.uniform(key) + np.zeros(len(keys)), jax.vmap(jax.random.uniform)(keys)

    def method(data, key, keys):
        return dict(zip("abc", (data, *noise(key, keys)), strict=True))

    def judge(data, result, key, keys):
        return result | dict(zip("de", noise(key, keys), strict=True))

    def run(**more):
        found = plain(method, lambda key: jax.random.uniform(key), score=judge, draws=8, **more)
        return numbers(found).to_dataarray().values

    np.testing.assert_array_equal(run(), run(chunk=2))
    assert len(np.unique(run())) == 3 * 8 + 2 and not np.isin(run(seed=1), run()).any()


def test_what_one_function_changes_in_place_reaches_no_other():
    def doubling(data):
        data *= 2
        return {"x": data}

    def judge(data, result, *, step):
        result["x"] += step
        return result

    results = plain({"a": doubling, "b": doubling}, score=judge, grid={"step": [1, 2]})
    np.testing.assert_array_equal(results.x, [[2 * ROWS + 1, 2 * ROWS + 2]] * 2)
    assert ROWS[1] == 1


@pytest.mark.parametrize("name", [None, "mixed.nc"])
def test_results_that_differ_between_methods_are_widened_and_filled(name, tmp_path):
    methods = {
        "a": lambda d: {"n": d.astype(int), "ok": d > 1, "file": {"z": 1j * d}},
        "b": lambda d: {"n": [x / 2 for x in d], "m": np.outer(d, [1, 2]).astype(int)},
    }
    results = plain(methods, out=name and tmp_path / name)
    np.testing.assert_array_equal(results.n, [ROWS, ROWS / 2])
    np.testing.assert_array_equal(results.ok, [ROWS > 1, ROWS * np.nan])
    np.testing.assert_array_equal(results.m.sel(m_axis1=1), [ROWS * np.nan, 2 * ROWS])
    assert results.file_z[0, 3] == 3j and results.file_z[1].isnull().all()


@pytest.mark.parametrize("make", [collections.namedtuple, dataclasses.make_dataclass])
def test_the_fields_of_a_record_are_stored(make):
    record = make("Record", ["low", "high"])
    np.testing.assert_array_equal(plain(lambda d: record(d, d + 1)).high[0], ROWS + 1)


def test_an_optimum_is_stored_and_one_program_serves_the_grid(monkeypatch):
    def nearest(data, *, floor):
        def problem(x, centre):
            return (x["y"] - centre) ** 2 + 1, [x["y"] - floor]

        return jo.minimize(problem, {"y": np.full(len(data), 20.0)}, data)

    compiles, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *a: compiles.append(1) or compile_(*a)
    )
    results = plain(nearest, grid={"floor": [2.5, 4.5]}).sel(algorithm="nearest")
    np.testing.assert_allclose(results.x_y, np.maximum(ROWS, [[2.5], [4.5]]), atol=1e-4)
    assert results.converged.all() and results.value.min() == pytest.approx(1)
    assert len(compiles) == 1


def test_a_design_is_stored_and_a_channel_is_data():
    def pair(key):
        return jo.random_channel(key, 2, 2, 2, snr_db=10, k_factor=10)

    channel = jo.random_channel(jax.random.key(0), 2, 2, 2, snr_db=10, k_factor=10, draws=4)
    method = {"svd": lambda data, eps: jo.design_beams(data, eps, algorithm="svd")}
    drawn, given = (plain(method, x, grid={"eps": 0.1}, draws=4) for x in (pair, channel))
    xarray.testing.assert_allclose(numbers(drawn), numbers(given))
    beams = jo.Beams(given.tx.values[0, 0], given.rx.values[0, 0])
    np.testing.assert_allclose(given.rates[0, 0], jo.outage_rate(channel, beams, 0.1), rtol=1e-8)


def test_each_methods_time_is_stored_apart_from_compiling():
    def sleepy(data):
        time.sleep(0.01 * len(data))
        return data

    results = plain([sleepy, lambda d: jax.jit(lambda x: jnp.tanh(x))(d)])
    assert results.run_seconds[0] >= 0.1 and results.compile_seconds[0] == 0
    assert results.compile_seconds[1] > 0


def test_memory_grows_only_by_the_results():
    def peak(draws):
        tracemalloc.start()
        plain(
            lambda d: d.sum(1), lambda key: jax.random.normal(key, (100,)), draws=draws, chunk=500
        )
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2000)
    assert peak(20_000) - peak(2000) < 18_000 * 50  # the draws themselves take 800 bytes each


def test_an_error_names_the_function_the_setting_and_the_draws():
    def fragile(data, *, level):
        return data if level < 2 or data[0] < 4 else 1 / 0

    note = r"raised by the method 'fragile' at level=2, on draws 4 to 9\."
    with pytest.raises(ZeroDivisionError, match=note):
        plain(fragile, grid={"level": [1, 2]})
    with pytest.raises(KeyError, match="raised by score of 'a', on draws 0 to 3"):
        plain({"a": lambda d: {}}, score=lambda data, result: result["x"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": {"antennas": 2, "target": 1, "snr": [1]}}, "'snr', but no function names it"),
        ({"grid": {"antennas": 2}}, "Cannot call the method 'matched'.*target.*values in grid"),
        ({"grid": {"draw": 2}}, "cannot have a setting 'draw'"),
        ({"grid": {"antennas": [2, 2.0]}}, "each only once"),
        ({"grid": {"antennas": []}}, "at least one value"),
        ({"grid": {"antennas": [2, "all"]}}, "all real numbers.*or all printable strings"),
        ({"grid": {"antennas": [np.nan]}}, "without NaN"),
        ({"grid": {"antennas": [[1, 2]]}}, "give names"),
        ({"grid": {"antennas": range(10**10)}}, "too large for memory"),
        ({"grid": dict.fromkeys("abcd", range(1000))}, "too large for memory"),
        ({"grid": [1, 2]}, "grid must be a dict"),
        ({"methods": {}}, "at least one"),
        ({"methods": {"a": 3}}, "must be a function"),
        ({"methods": {3: matched}}, "Label each"),
        ({"score": lambda result: result}, r"Cannot call score as f\(data, result"),
        ({"draws": None}, "how many draws"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"draws": 10**9}, "draws must be at most"),
        ({"draws": 10**9, "out": "never.nc"}, "draws must be at most"),
        ({"grid": {"antennas": 10**11, "target": 1}}, "TB of memory"),
        ({"chunk": 0}, "chunk must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"redo": "other"}, "redo must be one of"),
        ({"data": {"h": np.ones((20, 2)), "g": 1.0}}, "first axis of draws"),
        ({"data": {"h": np.ones((5, 2))}}, "data has only 5"),
        ({"data": None}, "data must hold arrays"),
        ({"data": lambda key, antennas: np.random.normal()}, "random numbers from the key"),
    ],
)
def test_bad_input_is_refused_before_any_method_runs(changes, message):
    work()
    with pytest.raises(ValueError, match=message):
        small(**changes)
    assert not work()


@pytest.mark.parametrize(
    ("judge", "message"),
    [
        (None, r"shape \(3,\).*antennas=3.*\(2,\).*side by side. Pass a score"),
        (lambda d, r: {"p": abs(r["w"]).sum()}, "'p' with the shape .* first axis of draws"),
        (lambda d, r: {"target": r["w"][:, 0]}, "'target', but a setting"),
        (lambda d, r: {"a/b": r["w"][:, 0]}, "NetCDF cannot hold"),
        (lambda d, r: {"status": ["optimal"] * 4}, "must hold numbers"),
        (lambda d, r: None, "must return a dict"),
    ],
)
def test_results_that_cannot_be_stored_are_refused_after_four_draws(judge, message):
    work()
    with pytest.raises(ValueError, match=message):
        small(METHODS, draw, score=judge, draws=100_000, chunk=None)
    assert all(call[-1] == 4 for call in CALLS["matched"])


def test_a_second_axis_of_draws_is_refused():
    with pytest.raises(ValueError, match=r"\(6, 6\) in one chunk .* broadcast"):
        plain(lambda d: d + d[:, None])


def test_results_too_large_for_memory_are_refused_after_one_call():
    with pytest.raises(ValueError, match=r"would take .* TB.*out="):
        plain(lambda d: np.ones((len(d), 10**5)), lambda key: 0, draws=10**8)
