"""Sweeps of cells and of the true signal, for the most rate and for the least power."""

import functools
import json
import shutil

import jax
import numpy as np
import pytest
import xarray
from small_sweep import LEAST_POWER_SAMPLE, beams_of

import jaxoutage as jo
from jaxoutage._sweep.channels import program
from jaxoutage._sweep.channels.stages import Channels

CELL = {"rx_antennas": 1, "tx_antennas": 2, "serving": [0, 0], "signal": "true", "normalize": False}
RUN = {"draws": 8, "seed": 3, "beams": True, "progress": False}
GRID = {"target_rate": [1, 2], "noise_var": 0.1, "error_var": [0, 0.02], "eps": 0.1}
CAP = 3


def inverse(channel, eps):
    """Zero forcing, at no particular power."""
    tx = np.linalg.pinv(np.asarray(channel.estimate)[:, :, 0, 0]).swapaxes(1, 2)[..., None]
    return jo.Beams(tx, np.ones((2, 1, 1)))


def with_margin(channel, eps, rate):
    """The same, with twice the power that a known channel would need."""
    power = 2 * (2 ** np.asarray(rate) - 1) * np.asarray(channel.noise_var)[..., None]
    beams = inverse(channel, eps)
    return jo.Beams(np.sqrt(power)[..., None, :] * beams.tx, beams.rx)


BASELINES = {"zero_forcing": "zero_forcing", "inverse": inverse, "with_margin": with_margin}


def sweep(**changes):
    given = CELL | RUN | GRID | {"algorithms": {"joint": "joint"} | BASELINES, "power": CAP}
    return jo.sweep(**given | changes, devices=jax.devices()[:1])


@functools.cache
def computed():
    return sweep(algorithms=["zero_forcing", with_margin]).squeeze(["noise_var", "eps"])


@functools.cache
def with_joint():
    return sweep().squeeze(["noise_var", "eps"])


def stored():
    return jo.load_sweep(LEAST_POWER_SAMPLE).squeeze(["noise_var", "eps"])


def channel_at(error_var):
    drawn = jo.random_channel(jax.random.key(3), 2, **CELL, snr_db=0, k_factor=1, draws=8)
    return jo.Channel.downlink(drawn.estimate[:, :, 0, 0], 0.1, error_var)


def zero_forcing_power(rate):
    """On a known channel it is (2^rate − 1) σ² trace((H Hᴴ)⁻¹)."""
    gains = np.linalg.svd(np.asarray(channel_at(0).estimate)[:, :, 0, 0], compute_uv=False) ** 2
    return (2**rate - 1) * 0.1 * (1 / gains).sum(-1)


@pytest.mark.parametrize(
    ("results", "name"),
    [
        *((stored, name) for name in BASELINES),
        (computed, "zero_forcing"),
        (computed, "with_margin"),
        pytest.param(with_joint, "inverse", marks=pytest.mark.slow),
    ],
)
def test_known_channels_give_the_closed_form_within_the_cap(results, name):
    margin = 2 if name == "with_margin" else 1
    point = results().sel(algorithm=name, target_rate=2, error_var=0)
    needed = margin * zero_forcing_power(2)
    assert 0 < (needed > CAP).sum() < 8
    np.testing.assert_allclose(point.total_power, np.where(needed > CAP, np.inf, needed), rtol=1e-6)
    np.testing.assert_array_equal(point.feasible, needed <= CAP)


@pytest.mark.parametrize("results", [computed, pytest.param(with_joint, marks=pytest.mark.slow)])
def test_feasible_means_that_simulation_meets_the_target(results):
    results, samples = results().sel(target_rate=1, error_var=0.02), 20_000
    key, channel = jax.random.key(0), channel_at(0.02)
    seen = jo.simulate_outage(key, channel, beams_of(results), 1, samples=samples).probability
    np.testing.assert_allclose(results.outage, seen, atol=4.5 * 0.5 / samples**0.5)
    spent = (abs(results.tx) ** 2).sum(["user", "tx_antenna", "stream"])
    meets = (results.outage <= 0.1 + 1e-9).all(["user", "stream"]) & (spent <= CAP * (1 + 1e-9))
    np.testing.assert_array_equal(results.feasible, meets)
    np.testing.assert_allclose(results.total_power, spent.where(meets, np.inf), rtol=1e-12)
    assert meets.any("draw").all() and not meets.all()


@pytest.mark.slow
def test_joint_needs_the_least_power():
    power = with_joint().total_power
    xarray.testing.assert_allclose(stored().total_power, power, rtol=1e-3)
    joint = power.sel(algorithm="joint")
    assert (joint <= power * (1 + 1e-6)).all() and (joint < 0.9 * power[1]).any()
    np.testing.assert_allclose(power[1], power[2], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("duality", ["duality", jo.duality_beams])
def test_the_duality_beams_get_the_target_rates(duality):
    """On a known channel they are then the optimum, which has a fixed point of its own."""
    rates = np.array([[0.5], [3]])
    results = sweep(algorithms=duality, target_rate=rates, error_var=0, power=np.inf)
    rows, sinr = np.asarray(channel_at(0).estimate)[:, :, 0, 0], 2 ** rates[:, 0] - 1
    uplink = np.ones((8, 2))
    for _ in range(2000):
        heard = np.linalg.inv(np.eye(2) + np.einsum("bk,bkp,bkq->bpq", uplink, rows.conj(), rows))
        uplink = 1 / ((1 + 1 / sinr) * np.einsum("bkp,bpq,bkq->bk", rows, heard, rows.conj()).real)
    np.testing.assert_allclose(results.total_power.squeeze(), 0.1 * uplink.sum(1), rtol=1e-5)


def test_the_file_has_a_version_that_the_first_release_refuses(tmp_path, saved):
    results = computed()
    assert (results.format_version, results.signal, results.total_power.signal) == (
        2,
        "true",
        "true",
    )
    assert json.loads(results.settings)["serving"] == [0, 0]
    assert results.power.dims == ("algorithm", "target_rate", "error_var", "draw", "transmitter")
    xarray.testing.assert_allclose(stored().total_power[[1, 3]], results.total_power, rtol=1e-3)
    out = shutil.copy(LEAST_POWER_SAMPLE, tmp_path)
    with pytest.raises(ValueError, match="signal was true and is now estimated"):
        sweep(out=out, signal="estimated")
    assert not saved


@pytest.mark.slow
def test_a_finished_version_2_file_is_read_unless_a_function_has_changed(tmp_path, saved):
    out = shutil.copy(LEAST_POWER_SAMPLE, tmp_path)
    xarray.testing.assert_identical(sweep(out=out).squeeze(["noise_var", "eps"]), stored())
    changed = (
        {"joint": "joint"} | BASELINES | {"inverse": lambda c, eps: with_margin(c, eps, 1)[::-1]}
    )
    with pytest.raises(ValueError, match="another version of the algorithm 'inverse'"):
        sweep(out=out, algorithms=changed)
    assert not saved


def test_random_cells_are_those_of_random_channel(monkeypatch):
    links = {"serving": [0, 1, 1], "path_loss_db": [[0, 9], [6, 0], [20, 3]], "signal": "true"}
    links |= {"rx_antennas": 1, "tx_antennas": [2, 3], "snr_db": 15, "k_factor": 30, "draws": 5}

    class Seen(Exception):
        pass

    def stop(*args, at=Channels.at):
        raise Seen(at(*args))

    monkeypatch.setattr(Channels, "at", stop)
    monkeypatch.setattr(program, "design_chunk", lambda channel, *_: channel)  # spare the compiling
    with pytest.raises(Seen) as seen:
        jo.sweep(**links, eps=0.1, seed=4, progress=False, devices=jax.devices()[:1])
    expected = jo.random_channel(jax.random.key(4), 3, **links)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-12), *seen.value.args, expected
    )


@pytest.mark.slow
def test_a_base_station_splits_its_budget_and_the_signal_is_the_sweeps():
    known = channel_at(0)
    channel = jo.Channel(known.estimate, 0.1, 0.02, serving=known.serving)
    asked = {"eps": 0.1, "signal": "true", "algorithms": "zero_forcing", "power": 6}
    point = jo.sweep(channel, **asked | RUN, devices=jax.devices()[:1]).squeeze(
        ["algorithm", "eps"]
    )
    np.testing.assert_allclose((abs(point.tx) ** 2).sum("tx_antenna"), 3)
    key, samples = jax.random.key(0), 20_000
    seen = jo.simulate_outage(
        key, channel_at(0.02), beams_of(point), point.rate.values, samples=samples
    )
    np.testing.assert_allclose(seen.probability, 0.1, atol=4.5 * 0.3 / samples**0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target_rate": -1}, "target_rate must be finite and not negative"),
        ({"noise_var": [0.1, 0]}, "noise_var must be positive for a least power"),
        ({"noise_var": None, "snr_db": np.inf}, "snr_db must be finite for a least power"),
        ({"snr_db": 10}, "snr_db and noise_var both set"),
        ({"error_var": None}, "needs k_factor or error_var"),
        ({"power_control": True}, "power_control does not apply when the goal is least power"),
        ({"power": [1, 2]}, "power has"),
        ({"signal": "real"}, "signal must be one of"),
        ({"path_loss_db": np.zeros((3, 2, 1))}, "the same in every draw"),
        ({"serving": [0, 0, 0], "algorithms": "zero_forcing"}, "(?i)zero.forcing"),
    ],
)
def test_a_bad_request_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        sweep(**changes)


def test_snr_is_refused_for_a_zero_estimate():
    with pytest.raises(ValueError, match="snr_db is relative to the estimate"):
        jo.sweep(jo.Channel.downlink(np.zeros((2, 2)), 1, 1), snr_db=10, eps=0.1)
