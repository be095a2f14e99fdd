"""A user's function in a sweep: how it is called, scored, kept fair and resumed."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from own_methods import python_wrapper, strongest, traceable_wrapper
from small_sweep import beams_of, channel_at, interrupt, small, unbroken

import jaxoutage as jo
from jaxoutage._numerics import dispatch
from jaxoutage._sweep.channels.competitors import checked_competitors

POINT = {"snr_db": 20, "k_factor": 10}


def run(function, **changes):
    return small(algorithms={"mine": function}, **POINT | changes)


def built_in(name):
    return unbroken().sel(algorithm=name, **POINT).squeeze("eps")


def first_columns(channel, eps):
    """Traceable, and quick to compile."""
    rx = channel.estimate[:, :, 0, :, :1]
    return jo.Beams(rx / jnp.linalg.norm(rx, axis=-2, keepdims=True), rx)


def scaled(function, gain):
    def louder(channel, eps):
        beams = function(channel, eps)
        return jo.Beams(gain * beams.tx, beams.rx)

    return louder


@pytest.mark.parametrize(
    "wrapper", [pytest.param(traceable_wrapper, marks=pytest.mark.slow), python_wrapper]
)
def test_a_wrapper_gives_the_built_in_rates_also_when_resumed(wrapper, tmp_path):
    sweep = {"algorithms": {"mine": wrapper, "svd": "svd"}, "out": tmp_path / "results.nc"} | POINT
    interrupt(after=3, **sweep)
    results = small(**sweep)
    for label, name in [("mine", "max_sinr"), ("svd", "svd")]:
        found = results.rate.sel(algorithm=label, eps=0.1, **POINT)
        np.testing.assert_allclose(found, built_in(name).rate, rtol=1e-9)
    assert results.format_version == 2 and set(json.loads(results.functions)) == {"mine"}


def test_a_numpy_function_sees_each_draw_once_and_resumes_bit_for_bit(tmp_path):
    seen = []

    def recording(channel, eps):
        seen.append(np.asarray(channel.estimate))
        assert eps.shape == (2, 1)
        assert dispatch._only_optimized.get()  # or what ran before would change the rounding
        return strongest(channel, eps)

    results = run(recording)
    np.testing.assert_allclose(np.concatenate(seen), channel_at(0, 1).estimate, rtol=1e-12)
    np.testing.assert_allclose(results.sum_rate.squeeze(), built_in("svd").sum_rate, rtol=1e-9)
    interrupt(tmp_path / "results.nc", 1, algorithms={"mine": strongest}, **POINT)
    xarray.testing.assert_equal(run(strongest, out=tmp_path / "results.nc"), results)


def test_a_traceable_function_is_never_called_from_python():
    def only_traced(channel, eps):
        assert isinstance(channel.estimate, jax.core.Tracer)
        return first_columns(channel, eps)

    point = run(only_traced).squeeze(["algorithm", "eps", *POINT])
    exact = jo.outage_rate(channel_at(20, 10), first_columns(channel_at(20, 10), 0.1), 0.1)
    np.testing.assert_allclose(point.rate, exact, rtol=1e-9)


def test_pythons_random_numbers_are_not_frozen_by_a_trace():
    generator = np.random.default_rng(0)

    def dimmed(channel, eps):
        gain = generator.uniform(size=(len(channel), 1, 1, 1))
        return scaled(first_columns, gain)(channel, eps)

    power = (abs(run(dimmed).tx.sel(user=0)) ** 2).sum("tx_antenna")
    assert len(np.unique(power.round(10))) == 20


@pytest.mark.slow
def test_a_function_that_closes_over_a_random_key_is_compiled():
    key = jax.random.key(1)

    def dimmed(channel, eps):
        assert isinstance(channel.estimate, jax.core.Tracer)
        return scaled(first_columns, jax.random.uniform(key))(channel, eps)

    power = (abs(run(dimmed).tx) ** 2).sum("tx_antenna")
    np.testing.assert_allclose(power, jax.random.uniform(key) ** 2)


def test_a_fallback_that_catches_the_refusal_to_trace_is_not_compiled():
    def careful(channel, eps):
        try:
            return strongest(channel, eps)
        except Exception:
            return jo.Beams(*np.zeros((2, len(channel), 2, 2, 1)))

    np.testing.assert_allclose(run(careful).sum_rate.squeeze(), built_in("svd").sum_rate, rtol=1e-9)


def test_a_function_gets_the_arguments_that_it_names_and_has_not_bound():
    got = {}

    def curious(channel, eps, streams, power_control, power, weights, key, method="mine"):
        got.update(eps=eps, power=power, weights=weights, key=jax.random.key_data(key))
        got.update(streams=streams, power_control=power_control, method=method)
        return strongest(channel, eps)

    options = {"eps": [[0.1], [0.2]], "power": [1, 3], "weights": [[2], [1]]}
    results = run(functools.partial(curious, streams="bound"), **options, power_control=True)
    key = jax.random.key_data(jax.random.key(7)).tolist()
    expected = options | {"streams": "bound", "power_control": True, "key": key, "method": "mine"}
    assert {name: np.asarray(value).tolist() for name, value in got.items()} == expected
    point = results.sel(algorithm="mine", eps="0.1,0.2", **POINT)
    exact = jo.outage_rate(channel_at(20, 10), beams_of(point), np.array(options["eps"]))
    np.testing.assert_allclose(point.rate, exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "function", "least_power"),
    [
        ("joint", functools.partial(jo.design_beams, starts=48), False),
        ("wmmse", functools.partial(jo.design_beams, algorithm="wmmse"), False),
        ("joint", functools.partial(jo.minimize_power, starts=48), True),
    ],
)
def test_a_partial_of_our_design_takes_what_its_name_does(name, function, least_power):
    ours, theirs = checked_competitors([name, function], least_power)
    assert theirs.takes == ours.takes - {"starts"}


@pytest.mark.parametrize("function", [strongest, first_columns])
def test_beams_over_the_budget_stop_the_sweep(function):
    message = r"'mine' gives transmitter 0 the power 1\.0201 in draw 0, above its budget of 1\."
    with pytest.raises(ValueError, match=message):
        run(scaled(function, 1.01))


def test_a_budget_holds_for_each_transmitter():
    with pytest.raises(ValueError, match=r"transmitter 1 the power 4 .* budget of 3\."):
        run(scaled(strongest, 2), power=[4, 3])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda c, e: first_columns(c, e)[0], r"tx of shape \(2, 2, 1\).*must be \(8, 2, 2, 1\)"),
        (lambda c, e: jo.Beams(c.estimate[:, 0], c.estimate[:, 0]), r"tx of shape \(8, 2, 2, 2\)"),
        (lambda c, e: None, "NoneType, but must return Beams"),
    ],
)
def test_a_wrong_result_names_the_algorithm(function, message):
    with pytest.raises(ValueError, match=f"Algorithm 'mine' returned {message}"):
        run(function)


def test_nan_spoils_only_its_draw():
    def fragile(channel, eps):
        beams = strongest(channel, eps)
        fails = np.asarray(channel.estimate)[:, :1, :1, :1, 0].real > 0
        return jo.Beams(np.where(fails, np.nan, beams.tx), beams.rx)

    fails = np.asarray(channel_at(0, 1).estimate)[:, 0, 0, 0, 0].real > 0
    with pytest.warns(RuntimeWarning, match=rf"\({fails.sum()} of mine\)"):
        results = run(fragile).squeeze()
    expected = np.where(fails, np.nan, built_in("svd").sum_rate)
    np.testing.assert_allclose(results.sum_rate, expected, rtol=1e-9)
    np.testing.assert_array_equal(results.converged, ~fails)


def test_an_exception_keeps_the_chunks_and_the_mended_function_goes_on(tmp_path, saved):
    def broken(channel, eps):
        beams = strongest(channel, eps)
        if len(channel) < 8:
            raise ZeroDivisionError("the last chunk")
        return beams

    sweep = POINT | {"out": tmp_path / "results.nc"}
    with pytest.raises(ZeroDivisionError, match="raised by the algorithm 'mine'"):
        small(algorithms={"svd": "svd", "mine": broken}, **sweep)
    assert saved == [(0, 0), (1, 0), (0, 8), (1, 8), (0, 16)]
    rates = small(algorithms={"svd": "svd", "mine": strongest}, **sweep).sum_rate
    assert saved[5:] == [(1, 16)]
    np.testing.assert_allclose(*rates, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithms": [lambda c, e: 0, lambda c, e: 1]}, "each only once"),
        ({"algorithms": {3: strongest}}, "Label each algorithm with text"),
        ({"algorithms": {"mine": "os:getcwd"}}, "algorithm must be one of"),
        ({"algorithms": lambda channel, eps, rate: 0}, "takes a rate, so give target_rate"),
        ({"algorithms": strongest, "weights": [[1], [2]]}, "weights applies only to joint"),
        ({"redo": "mine"}, "redo must be one of"),
    ],
)
def test_a_bad_list_of_algorithms_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        small(**changes)
